"""What is written block by block is what is written whole."""

import errno
import json
import shutil
import tracemalloc
from unittest import mock

import h5py
import ngff_zarr
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

import claire_py
from claire_py import boxes
from claire_py.geometry import homogeneous
from claire_py.io.raw import RawArray
from claire_py.io.reading import open_image
from claire_py.large.paging import memory_bytes
from claire_py.results.finished import Registration
from claire_py.runtime.world import ALONE
from tests.scenes import section
from tests.support import centred, phantom, refused, rigid, run, saved, started, voxels

SHAPES = st.tuples(*[st.integers(1, 12)] * 3)


def read(path):
    image = open_image(path, ALONE)
    everything = boxes.whole(image.file_grid.shape)
    return np.array([image.read_box(everything, i) for i in range(image.volumes)]), image


def assert_same(streamed, whole, tolerance=2e-4):
    """A point on the border between two voxels may be rounded to either."""
    (a, first), (b, second) = read(streamed), read(whole)
    assert a.dtype == b.dtype and a.shape == b.shape and np.ptp(b)
    assert (first.channels, first.frames) == (second.channels, second.frames)
    np.testing.assert_allclose(first.file_grid.affine, second.file_grid.affine, atol=1e-5)
    assert np.mean(np.abs(a.astype(float) - b) > tolerance * np.ptp(b)) < 2e-4


@pytest.fixture
def both_ways(in_chunks, tmp_path):
    def compare(map, image, suffix="nii", **options):
        whole, streamed, heard = tmp_path / f"whole.{suffix}", tmp_path / f"blocks.{suffix}", []
        claire_py.apply(map, image, whole, overwrite=True, **options)
        with in_chunks():
            claire_py.apply(map, image, streamed, overwrite=True, progress=heard.append, **options)
        assert any(news.text.endswith("100%") for news in heard)
        assert not list(tmp_path.glob(".*"))
        assert_same(streamed, whole)

    return compare


def labels_of(path):
    image = nibabel.load(path)
    return nibabel.Nifti1Image((image.get_fdata() // 20).astype("i4") * 614454, image.affine)


@given(SHAPES, SHAPES)
def test_blocks_cover_an_array_once(shape, sides):
    counts = np.zeros(shape, int)
    for box in boxes.cut(boxes.whole(shape), sides):
        counts[box] += 1
    assert (counts == 1).all()


@given(SHAPES, st.data())
def test_a_raw_array_is_sliced_as_numpy_slices(tmp_path_factory, shape, data):
    ends = [sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in shape]
    box, values = tuple(slice(*end) for end in ends), np.random.default_rng(0).random(shape)
    array = RawArray.created(tmp_path_factory.getbasetemp() / "raw", b"head", shape, "f8")
    array[box], expected = values[box], np.zeros(shape)
    expected[box] = values[box]
    np.testing.assert_array_equal(np.fromfile(array.path, offset=4).reshape(shape), expected)
    np.testing.assert_array_equal(array[box], values[box])


@pytest.mark.parametrize("how", ["linear", "cubic", "sinc", "nearest", "vote"])
def test_each_interpolation(pair, registered, both_ways, how):
    image = labels_of(pair[1]) if how in ("nearest", "vote") else pair[1]
    both_ways(registered, image, interpolation=how)


@pytest.mark.parametrize("suffix", ["nii", "nii.gz", "h5", "tif", "ome.tif", "ome.zarr"])
def test_each_format_of_a_series(pair, registered, both_ways, tmp_path, suffix):
    moving = nibabel.load(pair[1])
    series = nibabel.Nifti1Image(moving.get_fdata()[..., None] * (1, -2, 3), moving.affine)
    both_ways(registered, saved(series, tmp_path / "series.nii.gz"), suffix)


def test_each_kind_of_map(pair, registered, both_ways):
    like, warp = phantom((40, 30, 33), centred((40, 30, 33), 1.3, (0.3, 0, 0))), "warp.nii.gz"
    both_ways(registered, pair[0], inverse=True)
    both_ways(registered, pair[1], like=like)
    both_ways(rigid(), pair[1], like=like)
    both_ways(registered / warp, pair[1])
    both_ways(registered / warp, pair[0], inverse=True, like=pair[1])
    both_ways(registered, pair[1], then=[rigid(), f"inverse:{registered}"])
    both_ways(registered / warp, pair[1], then=registered / "inverse_warp.nii.gz")


def test_vectors_are_turned(registered, both_ways):
    both_ways(registered, registered / "inverse_warp.nii.gz")


def test_a_colour_picture(both_ways, tmp_path):
    grey = section(0).get_fdata()
    tifffile.imwrite(picture := tmp_path / "a.tif", np.uint8(grey[..., None] * (1, 2, 0.5)))
    both_ways(rigid((0, 0, 0.2), (3, 1, 0)), picture, "ome.zarr", like=picture)
    both_ways(rigid((0, 0, 0.2), (3, 1, 0)), picture, "h5", like=picture, interpolation="cubic")


def test_each_format_is_read_in_blocks(both_ways, tmp_path):
    data = np.uint16(500 * phantom((40, 44, 36)).get_fdata().T)
    tifffile.imwrite(tmp_path / "plain.tif", data, bigtiff=True)
    tifffile.imwrite(tmp_path / "packed.tif", data, compression="zlib", tile=(16, 16))
    zarr.create_array(tmp_path / "a.zarr", data=data, chunks=(8, 16, 16))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=data, chunks=(1, 44, 40), compression="gzip")
    for name in ("plain.tif", "packed.tif", "a.zarr", "a.h5"):
        for room in (1 << 20, 1 << 12):  # Without room, flat chunks are unpacked first.
            with mock.patch("claire_py.large.paging._MOST_CACHED", room):
                both_ways(rigid(), tmp_path / name, like=tmp_path / name)


@pytest.mark.parametrize("format", ["nii.gz", "zarr"])
def test_each_file_of_a_result(registered, in_chunks, monkeypatch, tmp_path, format):
    stems = "warped,warp,inverse_warp,jacobian,velocity,fsl"
    claire_py.load(registered).save(tmp_path / "whole", format=format, save=stems)
    monkeypatch.setattr(Registration, "in_chunks", True)
    with in_chunks():
        claire_py.load(registered).save(tmp_path / "blocks", format=format, save=stems)
    names = [{path.name for path in (tmp_path / one).iterdir()} for one in ("whole", "blocks")]
    images = [name for name in names[0] if format in name]
    assert names[0] == names[1] and len(images) == 6
    for name in images:
        assert_same(tmp_path / "blocks" / name, tmp_path / "whole" / name, 1e-3)


def validated(path):
    attributes = json.loads((path / "zarr.json").read_text())["attributes"]
    ngff_zarr.validate(attributes, version="0.5", strict=True)
    return ngff_zarr.from_ngff_zarr(path, validate=True)


def test_ome_zarr_has_levels_units_channels_and_a_place(tmp_path):
    data = np.random.default_rng(0).random((20, 2, 300, 270), "f4")
    sizes = {"PhysicalSizeX": 2.0, "PhysicalSizeY": 2.0, "PhysicalSizeZ": 5.0}
    about = {"axes": "ZCYX", "Channel": {"Name": ["nuclei", '"=GFP"']}, **sizes}
    tifffile.imwrite(image := tmp_path / "a.ome.tif", data, metadata=about)
    affine = np.diag([-0.002, -0.002, 0.005, 1]) @ homogeneous(shift=(10, 20, 2))
    like = saved(nibabel.Nifti1Image(np.zeros((256, 272, 16), "u1"), affine), tmp_path / "like.nii")
    claire_py.apply(np.eye(4), image, out := tmp_path / "a.ome.zarr", like=like)
    found = validated(out)
    finest, half, _ = found.images
    assert list(finest.dims) == [*"czyx"] and set(finest.axes_units.values()) >= {"micrometer"}
    assert [one.label for one in found.metadata.omero.channels] == ["nuclei", '"=GFP"']
    np.testing.assert_allclose([finest.scale[a] for a in "zyx"], (5, 2, 2), 1e-5)
    np.testing.assert_allclose([finest.translation[a] for a in "zyx"], (10, 40, 20), 1e-5)
    np.testing.assert_allclose([half.translation[a] for a in "zyx"], (10, 41, 21), 1e-5)
    expected = data[2:18, :, 20:292, 10:266].swapaxes(0, 1)
    np.testing.assert_allclose(finest.data, expected, atol=1e-3)
    means = expected.reshape(2, 16, 136, 2, 128, 2).mean((3, 5))
    np.testing.assert_allclose(half.data, means, atol=1e-3)


def test_a_result_in_zarr_is_valid_and_keeps_an_oblique_grid(pair, registered, tmp_path):
    claire_py.load(registered).save(tmp_path, format="zarr")
    for stem in ("warped", "warp", "inverse_warp", "jacobian"):
        assert len(validated(tmp_path / f"{stem}.zarr").images) > 1
        assert_same(tmp_path / f"{stem}.zarr", registered / f"{stem}.nii.gz")
    claire_py.apply(tmp_path / "warp.zarr", pair[1], tmp_path / "again.nii")
    assert_same(tmp_path / "again.nii", registered / "warped.nii.gz")


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    """A grid of more than 2²³ voxels."""
    shape, path = (208, 208, 200), tmp_path_factory.mktemp("fine") / "like.nii"
    return saved(nibabel.Nifti1Image(np.zeros(shape, "u1"), centred(shape, 0.3)), path)


def test_ranks_share_the_blocks_within_the_cap(pair, registered, fine, tmp_path):
    words = "apply", registered, pair[1], "--like", fine, "--memory", "500M", "-o"
    run(*words, tmp_path / "out.nii.gz", ranks=2)
    field = sitk.ReadImage(registered / "warp.nii.gz", sitk.sitkVectorFloat64)
    images = map(sitk.ReadImage, (pair[1], fine))
    theirs = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.DisplacementFieldTransform(field)))
    inner = (slice(30, -30),) * 3  # The field ends within the grid's corners.
    np.testing.assert_allclose(voxels(tmp_path / "out.nii.gz")[inner], theirs.T[inner], atol=0.01)


@pytest.mark.parametrize("suffix", ["nii", "ome.zarr"])
def test_an_apply_that_was_cut_short_writes_only_the_rest(
    pair, registered, in_chunks, tmp_path, suffix
):
    out, whole, heard = tmp_path / f"out.{suffix}", tmp_path / f"whole.{suffix}", []
    words = registered, shutil.copy(pair[1], tmp_path), out
    like = phantom((70, 70, 70), centred((70, 70, 70), 0.8))
    options = {"like": saved(like, tmp_path / "like.nii"), "threads": 1}

    def interrupt(_):
        raise KeyboardInterrupt

    with in_chunks():
        with pytest.raises(KeyboardInterrupt):
            claire_py.apply(*words, progress=interrupt, **options)
        assert not out.exists()
        with pytest.raises(claire_py.InputError, match="another --interpolation"):
            claire_py.apply(*words, resume=True, interpolation="cubic", **options)
        # As after a power cut: a block is noted as written, and the disk has something else.
        (partial,) = tmp_path.glob(f".*/out.{suffix}")
        with open(partial if partial.is_file() else _first_chunk(partial), "r+b") as file:
            file.seek(352 * partial.is_file())
            file.write(b"garbage!")
        claire_py.apply(*words, resume=True, progress=heard.append, **options)
    assert heard[0].text.startswith("15 of ") and not list(tmp_path.glob(".*"))
    claire_py.apply(*words[:2], whole, **options)
    assert_same(out, whole)
    assert np.abs(read(out)[0]).max() < 101


def _first_chunk(store):
    return min(path for path in (store / "0/c").rglob("*") if path.is_file())


def test_a_killed_apply_resumes(pair, registered, tmp_path):
    shape, out = (256, 256, 600), tmp_path / "out.nii"
    like = nibabel.Nifti1Image(np.zeros(shape, "u1"), centred(shape, (0.2, 0.2, 0.07)))
    words = "apply", registered, pair[1], "--like", saved(like, tmp_path / "like.nii"), "-o"
    with started(*words, out, "--threads", 1) as job:
        next(line for line in job.stdout if "%" in line)
        job.kill()
    assert not out.exists()
    assert "chunks are written already" in run(*words, out, "--resume").stdout
    run(*words, tmp_path / "unbroken.nii")
    assert out.read_bytes() == (tmp_path / "unbroken.nii").read_bytes()


def test_too_little_memory_or_disk_is_refused_before_the_work(pair, registered, fine, tmp_path):
    words = "apply", registered, pair[1], "--like", fine, "-o", tmp_path / "out.nii"
    assert "allow at least" in refused(*words, "--memory", "200M")
    assert "such as 4G" in refused(*words, "--memory", "plenty")
    little = shutil.disk_usage(tmp_path)._replace(free=20 << 20)
    with mock.patch("shutil.disk_usage", return_value=little):
        with pytest.raises(claire_py.ClaireError, match="free"):
            claire_py.apply(registered, pair[1], tmp_path / "out.nii", like=fine)
        with pytest.raises(claire_py.ClaireError, match="free"):
            claire_py.register(fine, pair[1], output=tmp_path / "out", format="nii")
    full = mock.patch.object(RawArray, "__setitem__", side_effect=OSError(errno.ENOSPC, ""))
    with full, pytest.raises(claire_py.ClaireError, match="No space left"):
        claire_py.apply(registered, pair[1], tmp_path / "out.nii", like=fine)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["nii", "ome.zarr"])
def test_only_the_first_host_writes_chunks(hosts, pair, registered, fine, tmp_path, suffix):
    (out := tmp_path / "out").mkdir()
    (lost := tmp_path / "lost").mkdir()
    hosts.mount("node2", lost, out)
    run("apply", registered, pair[1], "--like", fine, "-o", out / f"a.{suffix}", ranks=hosts)
    claire_py.apply(registered, pair[1], alone := tmp_path / f"a.{suffix}", like=fine)
    assert not any(path.is_file() for path in lost.rglob("*"))
    assert_same(out / f"a.{suffix}", alone)


def test_what_would_pass_the_cap_is_streamed_or_refused(registered, pair, tmp_path):
    image, cap = nibabel.load(pair[1]), {"memory": "500M", "threads": 1}
    frames = np.broadcast_to(np.uint8(image.dataobj)[..., None], (*image.shape, 500))
    series = nibabel.Nifti1Image(frames, image.affine)
    with pytest.raises(claire_py.InputError, match=r"have it written to \.nii or \.h5 or \.tif"):
        claire_py.apply(registered, series, tmp_path / "a.nrrd", **cap)
    claire_py.apply(registered, series, tmp_path / "a.tif", progress=(heard := []).append, **cap)
    assert any(news.text.endswith("100%") for news in heard)
    marks = np.zeros((60_000, 3))
    with pytest.raises(claire_py.InputError, match="60000 landmarks needs more"):
        claire_py.register(*pair, landmarks=(marks, marks), **cap)


def test_a_chain_holds_one_warp_at_a_time(registered, pair):
    def peak(links):
        tracemalloc.start()
        then = [f"inverse:{registered}", registered] * links
        claire_py.apply(registered, pair[1], then=then)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(5) < 1.1 * peak(1)


def test_the_slices_that_a_folder_keeps_count_against_the_cap(tmp_path):
    for number in range(3):
        tifffile.imwrite(tmp_path / f"z{number}.tif", np.full((40, 50), number, "u2"))
    source = open_image(tmp_path, ALONE, in_chunks=True)
    assert memory_bytes(source, ALONE) == 2 * (3 * 40 * 50 * 2)  # As slices, and as bricks.

"""Outputs that viewers open: tiled TIFF, OME-Zarr 0.4, and the type of their numbers."""

import json
import tracemalloc

import ngff_zarr
import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import claire_py
from claire_py import boxes
from claire_py.geometry import homogeneous
from claire_py.images.casting import as_stored
from claire_py.io.readers import tiff_segments
from claire_py.io.reading import open_image
from claire_py.runtime.world import ALONE
from tests.support import phantom, saved, smooth_noise, voxels

SHAPE = (1100, 1300)
SHIFT = homogeneous(shift=(-3e-3, -5e-3, 0))  # Three pixels of a micron, and five.


@pytest.fixture(scope="module")
def stain():
    return np.uint8((150 + 40 * smooth_noise((*SHAPE, 3), (3, 3, 0.6))).clip(0, 255))


def slide(path, pixels, **layout):
    sizes = {"PhysicalSizeX": 1.0, "PhysicalSizeY": 1.0}
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(pixels, tile=(256, 256), subifds=1, metadata=sizes, **layout)
        file.write(pixels[::2, ::2], tile=(256, 256), subfiletype=1, **layout)
    return path


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("compression", ["zlib", "jpeg"])
def test_a_slide_stays_a_slide(compression, chunked, stain, tmp_path, monkeypatch):
    quality = {"level": 80} if compression == "jpeg" else None
    path = slide(tmp_path / "in.ome.tif", stain, compression=compression, compressionargs=quality)
    if chunked:
        monkeypatch.setattr("claire_py.runtime.memory._MOST_CARRIED_WHOLE", 0)
        monkeypatch.setattr(tiff_segments, "_LEAST_PLANE", 0)
    claire_py.apply(SHIFT, path, out := tmp_path / "out.ome.tif", like=path, dtype="input")
    with tifffile.TiffFile(out) as file:
        page, levels = file.pages[0], [level.asarray() for level in file.series[0].levels]
        assert (
            file.is_ome
            and page.is_tiled
            and compression in page.compression.name.lower().replace("adobe_deflate", "zlib")
        )
    assert [level.shape for level in levels] == [(1100, 1300, 3), (550, 650, 3), (275, 325, 3)]
    most, grey = 4.5 if compression == "jpeg" else 0.01, (0.299, 0.587, 0.114)
    assert np.abs(levels[0][:-5, :-3] - 1.0 * tifffile.imread(path)[5:, 3:]).mean() < most
    means = levels[0].reshape(550, 2, 650, 2, 3).mean((1, 3))
    assert np.abs((means - levels[1]) @ grey).mean() < 0.3 + most
    assert out.stat().st_size < 1.5 * path.stat().st_size and len(list(tmp_path.iterdir())) == 2
    assert claire_py.info(out)["spacing_mm"][:2] == pytest.approx([1e-3, 1e-3])


def test_labels_and_what_was_not_asked_for_lose_nothing(stain, tmp_path):
    path = slide(tmp_path / "in.ome.tif", stain[..., 0] // 64 * 60, compression="jpeg")
    for name, options in (("a", {"labels": True, "dtype": "input"}), ("b", {})):
        claire_py.apply(np.eye(4), path, out := tmp_path / f"{name}.tif", like=path, **options)
        assert np.allclose(tifffile.imread(out), tifffile.imread(path), atol=0.05)
    assert np.array_equal(
        tifffile.imread(tmp_path / "a.tif", level=1), tifffile.imread(path)[::2, ::2]
    )


@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((70, 90, 3), {"tile": (32, 48), "photometric": "rgb"}),
        ((3, 70, 90), {"tile": (32, 16), "photometric": "rgb", "planarconfig": "separate"}),
        ((2, 5, 70, 90), {"rowsperstrip": 8, "predictor": True, "metadata": {"axes": "CZYX"}}),
    ],
)
def test_any_box_is_read_from_its_tiles_or_strips(shape, layout, tmp_path, monkeypatch):
    data = np.random.default_rng(0).integers(0, 60000, shape, "u2")
    tifffile.imwrite(path := tmp_path / "a.tif", data, compression="zlib", **layout)
    whole = open_image(path, ALONE)
    monkeypatch.setattr(tiff_segments, "_LEAST_PLANE", 0)
    parts = open_image(path, ALONE)
    assert whole.held and not parts.held
    for box in boxes.cut(boxes.whole(whole.file_grid.shape), (41, 33, 2)):
        for volume in range(whole.volumes):
            assert np.array_equal(parts.read_box(box, volume), whole.read_box(box, volume))


def test_a_box_of_a_large_plane_takes_little_memory(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", np.ones((6000, 6000), "u1"), tile=(256, 256), compression="zlib"
    )
    tracemalloc.start()
    assert open_image(path, ALONE).read_box(boxes.whole((300, 300, 1)), 0).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_ome_zarr_for_fiji(registered, pair, tmp_path, in_chunks):
    claire_py.load(registered).save(tmp_path, format="zarr", save="warped", zarr_version="0.4")
    with in_chunks():
        claire_py.apply(registered, pair[1], tmp_path / "a.zarr", zarr_version="0.4", dtype="uint8")
    for name, most in (("warped.zarr", 1e-3), ("a.zarr", 0.51)):
        ngff_zarr.validate(
            json.loads((tmp_path / name / ".zattrs").read_text()), "0.4", strict=True
        )
        level = json.loads((tmp_path / name / "0/.zarray").read_text())
        assert (level["zarr_format"], level["dimension_separator"]) == (2, "/")
        found = np.asarray(ngff_zarr.from_ngff_zarr(tmp_path / name).images[0].data).T
        assert np.abs(found - voxels(registered / "warped.nii.gz")).max() < most
        assert np.allclose(claire_py.info(tmp_path / name)["affine"], nibabel.load(pair[0]).affine)
    with pytest.raises(claire_py.InputError, match="--zarr-version"):
        claire_py.apply(registered, pair[1], tmp_path / "a.nii", zarr_version="0.4")


@given(st.floats(width=32), st.sampled_from(["u1", "i1", "i2", "u4", "i4", "i8"]))
def test_a_number_is_rounded_and_never_wraps(value, kind):
    (found,), limits = as_stored(np.float32([value]), np.dtype(kind)), np.iinfo(kind)
    expected = 0 if np.isnan(value) else round(min(max(value, limits.min), limits.max))
    assert abs(int(found) - expected) <= 1024 * (kind == "i8")


def test_a_type_that_would_cut_values_off_is_refused(tmp_path):
    deep = nibabel.Nifti1Image(np.int16(10 * phantom().get_fdata()), phantom().affine)
    turn = homogeneous(shift=(0.7, 0, 0))
    exact, rounded = (claire_py.apply(turn, deep, like=deep, dtype=t) for t in (None, "input"))
    assert rounded.get_data_dtype() == np.int16
    assert np.array_equal(rounded.dataobj, np.rint(exact.dataobj))
    for cause, options in (
        ("go from 0 to 9", {"dtype": np.uint8}),
        ("--fill", {"dtype": "input", "fill": np.nan}),
        ("choose from", {"dtype": "complex"}),
    ):
        with pytest.raises(claire_py.InputError, match=cause):
            claire_py.apply(turn, deep, like=deep, **options)
    deep.set_data_dtype("u1")
    scaled, heard = saved(deep, tmp_path / "scaled.nii"), []
    found = claire_py.apply(turn, scaled, like=deep, dtype="input", progress=heard.append)
    assert np.allclose(found.dataobj, exact.dataobj, atol=3) and "float32" in heard[0].text

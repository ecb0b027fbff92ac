import json
import subprocess
import sys

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

import claire_py
from claire_py import InputError, info
from claire_py.io.arrays import Stacked
from claire_py.io.source import LPS
from claire_py.io.units import millimetres
from tests.io.files import DATA, assert_same, whole

STACK = np.random.default_rng(0).integers(0, 4000, (3, 2, 7, 6, 5)).astype("u2")
MICRONS = [0.5e-3, 0.25e-3, 2e-3]


def laid_out(axes):
    """Return STACK with those axes, and as it should be read."""
    kept = STACK[tuple(slice(None if axis in axes else 1) for axis in "ctxyz")]
    stored = kept.reshape([n for axis, n in zip("ctxyz", kept.shape, strict=True) if axis in axes])
    order = [axis for axis in "ctxyz" if axis in axes]
    return stored.transpose([order.index(axis) for axis in axes]).copy(), kept


def assert_read(path, voxels, spacing=MICRONS, warning=None):
    np.testing.assert_array_equal(whole(path), voxels)
    facts, n = info(path), 2 + (voxels.shape[4] > 1)
    np.testing.assert_allclose(facts["spacing_mm"][:n], spacing[:n], rtol=1e-6)
    assert warning in " ".join(facts["warnings"]) if warning else not facts["warnings"]


def test_units_as_files_spell_them():
    for word in ("um", "µm", "μm", "\\u00B5m", "\\u03BCm", "Microns", "micrometres", "(um)"):
        assert millimetres(word) == 1e-3
    assert [millimetres(word) for word in ("Å", "inches", "pixel", "ms", "")] == [
        *(1e-7, 25.4),
        *[None] * 3,
    ]


@pytest.mark.parametrize("axes", ["cyx", "tyx", "zyx", "zcyx", "tzcyx"])
def test_imagej_and_ome_tiff_name_their_axes(tmp_path, axes):
    (stored, voxels), named = laid_out(axes), {"axes": axes.upper()}
    imagej = named | {"unit": "nm", "zunit": "micron", "spacing": 2}
    tifffile.imwrite(
        tmp_path / "a.tif", stored, imagej=True, resolution=(2e-3, 4e-3), metadata=imagej
    )
    sizes = {"PhysicalSizeX": 5000, "PhysicalSizeXUnit": "Å", "PhysicalSizeY": 0.25}
    ome = {"metadata": named | sizes | {"PhysicalSizeZ": 2}, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, compression="lzw", **ome)
    for name in ("a.tif", "a.ome.tif"):
        assert_read(tmp_path / name, voxels)


def test_what_a_tiff_leaves_unsaid(tmp_path):
    (stack, voxels), (plane, flat), path = laid_out("zyx"), laid_out("yx"), tmp_path / "a.tif"
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25}
    tifffile.imwrite(path, stack, ome=True, metadata=sizes)
    assert_read(path, voxels, [0.5e-3, 0.25e-3, 0.5e-3], "no voxel size along z")
    tifffile.imwrite(path, stack.astype("f4"), compression="zlib", predictor=3)
    assert_read(path, voxels, [1, 1, 1], "does not name its axes")
    tifffile.imwrite(path, plane, resolution=(2e4, 4e4), resolutionunit="centimeter")
    assert_read(path, flat)
    tifffile.imwrite(path, plane, resolution=(72, 72), resolutionunit="inch")
    assert_read(path, flat, [1, 1], "72 dpi")
    tifffile.imwrite(path, np.dstack([plane, 0 * plane]), extrasamples=["unassalpha"])
    assert_read(path, flat, [1, 1], "no voxel size")
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(plane)
        tiff.write(plane + 1)
    assert_read(path, flat, [1, 1], "2 images")
    assert_read(f"{path}#1", flat + 1, [1, 1], "no voxel size")


def test_a_folder_of_slices(tmp_path):
    stored, voxels = laid_out("czyx")
    for c, z in np.ndindex(stored.shape[:2]):
        size = {"resolution": (2, 4), "metadata": {"unit": "um", "spacing": 2}}
        tifffile.imwrite(tmp_path / f"brain7_z{z + 8}_ch{c}.tif", stored[c, z], imagej=True, **size)
    assert_read(tmp_path, voxels)
    (tmp_path / "brain7_z9_ch0.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        whole(tmp_path)
    for path in tmp_path.glob("*z9*"):
        path.unlink()
    assert_read(tmp_path, voxels[..., [0, 2, 3, 4]], warning="may lack slices")
    tifffile.imwrite(tmp_path / "brain7_z11_ch1.tif", stored[0, 0, 1:])
    with pytest.raises(InputError, match="z11_ch1"):
        whole(tmp_path)


SIDES = st.integers(0, 1) | st.builds(slice, st.integers(0, 2), st.integers(0, 7))


@given(st.tuples(*[SIDES] * 5), st.integers(1, 3))
def test_stacked_planes_index_as_one_array(index, outer):
    stacked = Stacked(STACK.shape, STACK.dtype, outer, STACK.__getitem__)
    np.testing.assert_array_equal(stacked[index], STACK[index], strict=True)


def ome_zarr(path, version, axes="tczyx"):
    stored, voxels = laid_out(axes)
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    scales = {"version": version, "axes": list(axes), "datasets": [{"path": "0"}, {"path": "1"}]}
    kinds, sizes = {"t": "time", "c": "channel"}, {"x": 500, "y": 250, "z": 2000}
    for level, step in zip(scales["datasets"], (1, 2), strict=True):
        group.create_array(level["path"], data=stored[..., ::step].copy())
        if version != "0.3":
            scale = [sizes.get(axis, 1) * (step if axis == "x" else 1) for axis in axes]
            level["coordinateTransformations"] = [{"type": "scale", "scale": scale}]
    if version != "0.3":
        scales["axes"] = [
            {"name": axis, "type": kinds.get(axis, "space")}
            | ({"unit": "nanometer"} if axis in sizes else {})
            for axis in axes
        ]
    described = {"multiscales": [scales]}
    group.attrs.update({"ome": described} if version == "0.5" else described)
    return voxels


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_and_its_levels(tmp_path, version):
    voxels = ome_zarr(tmp_path / "a.ome.zarr", version)
    assert_read(tmp_path / "a.ome.zarr", voxels)
    assert_read(tmp_path / "a.ome.zarr/1", voxels[:, :, ::2], [1e-3, *MICRONS[1:]])


def test_the_layout_of_bioformats2raw(tmp_path):
    zarr.open_group(tmp_path, zarr_format=2).attrs["bioformats2raw.layout"] = 3
    voxels = ome_zarr(tmp_path / "0", "0.3", "czyx")
    assert_read(tmp_path, voxels, [1, 1, 1], "no voxel size")
    (tmp_path / "OME").mkdir()
    pixels = '<Pixels PhysicalSizeX="0.5" PhysicalSizeY="0.25" PhysicalSizeZ="2"/>'
    (tmp_path / "OME/METADATA.ome.xml").write_text(f'<OME xmlns="a"><Image>{pixels}</Image></OME>')
    ome_zarr(tmp_path / "1", "0.3", "yx")
    assert_read(tmp_path, voxels, warning="2 images")


def test_hdf5_of_ilastik_and_fiji(tmp_path):
    (stored, voxels), path = laid_out("txyzc"), tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["exported"], file["t0/channel0"] = stored, laid_out("zyx")[0]
        file["exported"].attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in "txyzc"]})
        file["t0/channel0"].attrs["element_size_um"] = (2, 0.25, 0.5)
    with pytest.raises(InputError, match=r"#exported .*#t0/channel0"):
        whole(path)
    assert_read(f"{path}#exported", voxels, [1, 1, 1], "no voxel size")
    assert_read(f"{path}#t0/channel0", voxels[:1, :1])


def test_an_hdf5_file_that_is_open_elsewhere(tmp_path):
    paths = [tmp_path / f"{name}.h5" for name in ("plain", "live", "unflushed", "here")]
    for path, libver in zip(paths, (None, "latest", "latest", None), strict=True):
        with h5py.File(path, "w", libver=libver) as file:
            file["data"] = DATA.T
    code = (
        "import h5py, sys; a, b, c = sys.argv[1:]; held = h5py.File(a, 'a'), h5py.File(c, 'a');"
        "live = h5py.File(b, 'a', libver='latest'); live.swmr_mode = True;"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code, *paths[:3]], **pipes) as other:
        other.stdout.readline()
        with h5py.File(paths[3], "a"):
            for path in (paths[0], paths[1], paths[3]):
                assert_same(path, affine=LPS)
        with pytest.raises(InputError, match="another program"):
            whole(paths[2])


def test_mrc_with_its_axes_in_another_order(tmp_path):
    stored, voxels = laid_out("yxz")
    with mrcfile.new(tmp_path / "a.rec", stored) as file:
        header = file.header
        header.mapc, header.mapr, header.maps, header.mx, header.my, header.mz = 3, 1, 2, 7, 6, 5
        file.voxel_size, header.origin = (5, 2.5, 20), (10, 20, 30)
    assert_read(tmp_path / "a.rec", voxels, [5e-7, 2.5e-7, 2e-6])
    np.testing.assert_allclose(info(tmp_path / "a.rec")["origin_mm"], (-1e-6, -2e-6, 3e-6))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_stands_as_viewers_show_it(tmp_path, orientation):
    picture, exif = Image.fromarray(DATA[..., :3].astype("u1")), Image.Exif()
    exif[0x0112] = orientation
    picture.save(tmp_path / "a.jpg", exif=exif)
    shown = np.swapaxes(ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg")), 0, 1)
    assert_same(tmp_path / "a.jpg", shown @ (0.299, 0.587, 0.114), LPS)


def test_pictures_keep_sixteen_bits(tmp_path):
    (stored, voxels), path = laid_out("yxc"), tmp_path / "a.png"
    path.write_bytes(imagecodecs.png_encode(stored))
    assert_read(path, voxels, [1, 1], "no voxel size")
    claire_py.apply(np.eye(4), path, tmp_path / "b.png", like=path)
    np.testing.assert_array_equal(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), stored)


def test_a_palette_gives_labels_or_colours(tmp_path):
    labels, path = (DATA[..., 0] % 4).astype("u1"), tmp_path / "a.png"
    picture, palette = Image.fromarray(labels), [0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255]
    picture.putpalette(palette)
    picture.save(path)
    np.testing.assert_array_equal(whole(path).squeeze().T, picture.convert("RGB"))
    claire_py.apply(np.eye(4), path, tmp_path / "b.png", like=path, labels=True)
    written = Image.open(tmp_path / "b.png")
    np.testing.assert_array_equal(written, labels)
    assert written.getpalette()[:12] == palette


def test_an_ome_tiff_in_several_files(tmp_path):
    stored, voxels = laid_out("czyx")
    files = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="5">'
        f'<UUID FileName="{name}.ome.tif">{name}</UUID></TiffData>'
        for c, name in enumerate("abc")
    )
    sizes = 'SizeX="7" SizeY="6" SizeZ="5" SizeC="3" SizeT="1" PhysicalSizeX="2"'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{files}</Pixels>'
    for name, channel in zip("abc", stored, strict=True):
        xml = f'<?xml version="1.0"?><OME UUID="{name}"><Image>{pixels}</Image></OME>'
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", channel, description=xml, metadata=None)
    for path in (tmp_path, tmp_path / "b.ome.tif"):
        assert_read(path, voxels, [2e-3] * 3, "along z")
    (tmp_path / "c.ome.tif").unlink()
    with pytest.raises(InputError, match="lacks some of the planes"):
        whole(tmp_path / "a.ome.tif")

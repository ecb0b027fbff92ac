import shutil
import struct

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import claire_py
from claire_py import InputError
from claire_py.geometry import homogeneous
from claire_py.io.source import LPS
from tests.io.files import (
    AFFINE,
    DATA,
    assert_same,
    dataset,
    dicom,
    dicom_series,
    placement,
    whole,
)


def warnings_of(path):
    return " ".join(claire_py.info(path)["warnings"])


def test_a_nested_series_without_suffixes_is_placed_as_by_itk(tmp_path):
    folder = dicom_series(tmp_path / "study" / "series")
    (tmp_path / "README.txt").write_text("no image")
    shutil.copy(folder / "IM50", tmp_path / "copy")
    assert_same(tmp_path)
    assert not warnings_of(tmp_path)
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))
    found = LPS @ claire_py.info(tmp_path)["affine"] @ (1, 2, 3, 1)
    np.testing.assert_allclose(
        found[:3], theirs.TransformIndexToPhysicalPoint((1, 2, 3)), atol=1e-4
    )
    assert claire_py.info(folder / "IM50")["shape"] == [7, 6, 1]


def test_a_tilted_gantry(tmp_path):
    affine = LPS @ homogeneous([[1.5, 0, 0], [0, 2, 0.5], [0, 0, 3]], (1, 2, 0))
    assert_same(dicom_series(tmp_path, affine=affine), affine=affine)


def test_each_slice_has_its_own_slope(tmp_path):
    slopes = [1, 0.0123, 0.5, 300, 2.25]
    dicom_series(tmp_path, RescaleSlope=slopes.__getitem__, RescaleIntercept=-7)
    np.testing.assert_allclose(whole(tmp_path)[0, 0], DATA * np.array(slopes) - 7, rtol=1e-6)


def test_uneven_slices_are_resampled_and_labels_are_not_mixed(tmp_path):
    places = np.array([0, 1, 2, 3.5, 5])
    ramp = (DATA[..., :1] + 100 * places).astype("i2")
    folder = dicom_series(tmp_path / "a", ramp, places=places)
    assert_same(folder, DATA[..., :1] + 100 * np.arange(6.0))
    assert "unevenly spaced" in warnings_of(folder)
    labels = claire_py.apply(np.eye(4), folder, like=folder, labels=True)
    assert set(np.unique(labels.dataobj)) <= set(np.unique(ramp))
    with pytest.raises(InputError, match="unevenly spaced"):
        whole(dicom_series(tmp_path / "b", places=[0, 1, 2, 3, 30]))


def test_echoes_and_cine_frames(tmp_path):
    for echo in (2, 1):
        dicom_series(tmp_path / "a", echo * DATA, stem=f"{3 - echo}e", EchoNumbers=echo)
    np.testing.assert_array_equal(whole(tmp_path / "a")[0], [DATA, 2 * DATA])
    (tmp_path / "a" / "1e48").unlink()
    with pytest.raises(InputError, match="2e48"):
        whole(tmp_path / "a")
    dicom_series(tmp_path / "b", places=[0] * 5, TriggerTime=lambda k: 40 * k)
    dicom(tmp_path / "film", DATA, FrameTime=40)
    for name in ("b", "film"):
        np.testing.assert_array_equal(whole(tmp_path / name)[0, ..., 0], np.moveaxis(DATA, 2, 0))


def test_localisers_are_left_out_and_several_series_are_listed(tmp_path):
    dicom_series(tmp_path)
    dicom(tmp_path / "stray", DATA[..., 0], **placement(AFFINE[:, [0, 2, 1, 3]]))
    search = {"SeriesInstanceUID": "1.1", "SeriesNumber": 1, "ImageType": ["A", "B", "LOCALIZER"]}
    dicom_series(tmp_path / "scout", **search)
    assert_same(tmp_path)
    assert "6 localiser" in warnings_of(tmp_path)
    flair = {"SeriesInstanceUID": "1.4", "SeriesNumber": 7, "SeriesDescription": "FLAIR"}
    dicom_series(tmp_path, DATA + 1, stem="F", **flair)
    with pytest.raises(InputError, match=r"#3 \(.*#7 \(series 7, MR FLAIR, 5 images.*pick one"):
        whole(tmp_path)
    assert_same(f"{tmp_path}#7", DATA + 1)
    assert_same(f"{tmp_path}#3")


def test_enhanced_frames_in_any_order(tmp_path):
    def sequences(**groups):
        return dataset(**{f"{name}Sequence": [dataset(**tags)] for name, tags in groups.items()})

    order, tags = np.random.default_rng(0).permutation(10), placement(AFFINE)
    shared = sequences(
        PlaneOrientation={"ImageOrientationPatient": tags["ImageOrientationPatient"]},
        PixelMeasures={"PixelSpacing": tags["PixelSpacing"]},
    )
    own = [
        sequences(
            PlanePosition={
                "ImagePositionPatient": placement(AFFINE, i % 5)["ImagePositionPatient"]
            },
            FrameContent={"TemporalPositionIndex": i // 5 + 1},
            PixelValueTransformation={"RescaleSlope": 1 + i // 5 / 2, "RescaleIntercept": 0},
        )
        for i in order.tolist()
    ]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": own}
    path = dicom(tmp_path / "a.dcm", DATA[..., order % 5], **groups)
    assert_same(path)
    np.testing.assert_array_equal(whole(path)[0], [DATA, 1.5 * DATA])


def siemens_header(**entries):
    data = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, (kind, values) in entries.items():
        data += struct.pack("<64si4s3i", name.encode(), len(values), kind, 0, len(values), 77)
        data += b"".join(struct.pack("<4i16s", 16, 16, 77, 16, b"%.8f" % v) for v in values)
    return data


@pytest.mark.parametrize("way", [1, -1])
def test_a_mosaic(tmp_path, way):
    affine, tiles = AFFINE @ np.diag([1, 1, way, 1]), np.zeros((21, 18), "i2")
    for k in range(5):
        tiles[k % 3 * 7 :, k // 3 * 6 :][:7, :6] = DATA[..., k]

    def private(image):
        normal = (b"FD", (LPS @ affine)[:3, 2] / 2.5)
        stated = siemens_header(NumberOfImagesInMosaic=(b"FD", [5]), SliceNormalVector=normal)
        image.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", stated)

    tags = placement(affine @ homogeneous(shift=(-7, -6, 0)))
    tags |= {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"], "SpacingBetweenSlices": 2.5}
    assert_same(dicom(tmp_path / "a.IMA", tiles, private, **tags), affine=affine)
    with pytest.raises(InputError, match="mosaic"):
        whole(dicom(tmp_path / "b.IMA", tiles, **tags))


@pytest.mark.parametrize("syntax", ["JPEGLosslessSV1", "JPEGLSLossless", "RLELossless"])
def test_compressed_signed_pixels(tmp_path, syntax):
    pixels, uid = DATA[..., 0] - 100, getattr(pydicom.uid, syntax)

    def compress(image):
        if syntax == "RLELossless":
            return image.compress(uid)
        bits = np.ascontiguousarray(pixels.T).view("u2")
        if syntax == "JPEGLSLossless":
            frame = imagecodecs.jpegls_encode(bits)
        else:
            frame = imagecodecs.jpeg8_encode(bits, lossless=True, bitspersample=16)
        image.PixelData = pydicom.encaps.encapsulate([frame])
        image["PixelData"].VR, image.file_meta.TransferSyntaxUID = "OB", uid

    path = dicom(tmp_path / "a.dcm", pixels, compress, **placement(AFFINE))
    np.testing.assert_array_equal(whole(path).squeeze(), pixels)

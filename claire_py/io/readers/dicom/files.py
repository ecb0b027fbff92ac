"""Finds DICOM files, whatever their names, and reads their headers and their pixels."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from claire_py.geometry import Array
from claire_py.io import limits
from claire_py.io.extras import optional

if TYPE_CHECKING:
    from pydicom import Dataset

_MARK, _MARKED = b"DICM", 132  # And the bytes up to its end.
_FIRST_TAGS = re.compile(rb"[\x02\x08]\x00[\x00-\x20]\x00([A-Z]{2}|..\x00\x00)", re.DOTALL)
_PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# Transfer syntaxes for which pydicom has no decoder of its own, nor Pillow.
_CODECS = {
    "1.2.840.10008.1.2.4.51": "jpeg",
    "1.2.840.10008.1.2.4.57": "jpeg",
    "1.2.840.10008.1.2.4.70": "jpeg",
    "1.2.840.10008.1.2.4.80": "jpegls",
    "1.2.840.10008.1.2.4.81": "jpegls",
    "1.2.840.10008.1.2.4.90": "jpeg2k",
    "1.2.840.10008.1.2.4.91": "jpeg2k",
    "1.2.840.10008.1.2.4.201": "jpeg2k",
    "1.2.840.10008.1.2.4.202": "jpeg2k",
    "1.2.840.10008.1.2.4.203": "jpeg2k",
}


def files_in(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    for folder, below, names in os.walk(path):
        below[:] = sorted(name for name in below if not name.startswith((".", "__MACOSX")))
        files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(Path.is_file, files)


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(_MARKED)


def is_marked(file: Path) -> bool:
    return _start(file)[128:] == _MARK


def is_dicom(file: Path) -> bool:
    """Older files lack the mark, and start with their first tag."""
    start = _start(file)
    return start[128:] == _MARK or bool(_FIRST_TAGS.match(start))


def holds_dicom(path: Path) -> bool:
    return any(map(is_dicom, files_in(path)))


def stubs_beside(images: set[Path], others: list[Path]) -> list[Path]:
    """Return the files that are named like the images, and yet are none."""

    def pattern(file: Path) -> tuple[Path, str]:
        return file.parent, re.sub(r"\d+", "0", file.name)

    patterns = set(map(pattern, images))
    return [file for file in others if pattern(file) in patterns]


def _dataset(file: Path, defer_size: int | None = None) -> "Dataset":
    pydicom = optional("pydicom", file)
    dataset = pydicom.dcmread(file, defer_size, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, uid = dataset.original_encoding[0], pydicom.uid
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def read_header(file: Path) -> "Dataset":
    return _dataset(file, 1 << 16)


def frame_count(header: "Dataset") -> int:
    return int(header.get("NumberOfFrames") or 1)


def is_image(header: "Dataset") -> bool:
    """Reports and directories lie among the images. A file that names no kind has been cut."""
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    if any(tag in header for tag in _PIXEL_TAGS) or not kind or "Image Storage" in kind.name:
        return True
    return "SeriesInstanceUID" not in header and "Directory" not in kind.name


def require_pixels(file: Path, header: "Dataset", memory: int) -> None:
    tag = next((tag for tag in _PIXEL_TAGS if tag in header), None)
    if tag is None:
        raise EOFError("it ends before its pixels do")
    shape = header.Columns, header.Rows, frame_count(header)
    itemsize = header.BitsAllocated / 8 * header.get("SamplesPerPixel", 1)
    syntax, size = header.file_meta.TransferSyntaxUID, file.stat().st_size
    if syntax.is_encapsulated:
        limits.require_length(file, shape, 8 / (shape[0] * shape[1]), size)  # A frame's own tag.
    else:
        element = header.get_item(tag, keep_deferred=True)
        left = math.inf if syntax.is_deflated else size - element.value_tell
        packing = 1.5 if header.get("PhotometricInterpretation") == "YBR_FULL_422" else 1
        limits.require_length(file, shape, itemsize, packing * min(element.length, left))
    limits.require_memory(file, shape, itemsize, memory)


def read_pixels(file: Path) -> Array:
    """Return the stored values, indexed frame, row, column and perhaps colour."""
    with warnings.catch_warnings(action="ignore"):
        dataset = _dataset(file)
        codec = _CODECS.get(dataset.file_meta.TransferSyntaxUID)
        pixels = _decoded(file, dataset, codec) if codec else dataset.pixel_array
        colours = (3,) * (dataset.get("SamplesPerPixel", 1) > 1)
        shape = (dataset.Rows, dataset.Columns, *colours)
        pixels = pixels.reshape(-1, *shape)[: frame_count(dataset)]
        if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
            shown = optional("pydicom.pixels", file).apply_color_lut(pixels, dataset)[..., :3]
            # Tables of 256 colours mostly repeat each byte in 16 bits.
            return shown >> 8 if pixels.itemsize == 1 and shown.max() > 255 else shown
        return pixels


def _decoded(file: Path, dataset: "Dataset", codec: str) -> Array:
    decode = getattr(optional("imagecodecs", file), f"{codec}_decode")
    frames = optional("pydicom.encaps", file).generate_frames(
        dataset.PixelData, number_of_frames=frame_count(dataset)
    )
    pixels = np.stack([decode(frame) for frame in frames])
    if not dataset.get("PixelRepresentation"):
        return pixels
    # The codecs know nothing of a sign, which is the highest of the stored bits.
    unused = 8 * pixels.itemsize - min(dataset.BitsStored, 8 * pixels.itemsize)
    return pixels.view(f"i{pixels.itemsize}") << unused >> unused

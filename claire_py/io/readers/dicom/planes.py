"""Takes a DICOM file apart into planes: its one slice, its frames, or the tiles of a mosaic."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Shape
from claire_py.io.readers.dicom.files import frame_count
from claire_py.io.source import NO_VOXEL_SIZE

if TYPE_CHECKING:
    from pydicom import Dataset

_GROUPS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "MREchoSequence",
    "CardiacSynchronizationSequence",
    "MRImageFrameTypeSequence",
    "SegmentIdentificationSequence",
)
_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
# What tells the planes at one place apart, slowest first.
_ECHO = ("EchoNumbers", "EffectiveEchoTime", "EchoTime", "ReferencedSegmentNumber")
_TIME = (
    "TemporalPositionIdentifier",
    "TemporalPositionIndex",
    "FrameReferenceTime",
    "AcquisitionNumber",
    "TriggerTime",
    "NominalCardiacTriggerDelayTime",
    "InstanceNumber",
)
_CENTIMETRES = 3
_MOSAIC_COUNT = (0x0019, 0x100A)


@dataclass(frozen=True, eq=False)
class DicomPlane:
    """corner: where its pixels start in the file's frame.
    steps: from one column, and from one row, to the next, in LPS mm.
    position: of its first pixel, if the file says. depth: to the next slice, or 0.
    scaling: slope and intercept. bounds: of the stored values. order: among planes at one place.
    """

    file: Path
    frame: int
    shape: Shape
    corner: tuple[int, int]
    steps: Array
    position: Array | None
    depth: float
    scaling: tuple[float, float]
    bounds: tuple[float, float]
    order: tuple[object, ...]
    seconds: float
    notes: tuple[str, ...]

    @property
    def normal(self) -> Array:
        normal = np.cross(*self.steps)
        return normal / np.linalg.norm(normal)


class _Tags:
    """A frame's attributes: its own, those that all frames share, or the file's."""

    def __init__(self, header: "Dataset", frame: int) -> None:
        own = header.get("PerFrameFunctionalGroupsSequence") or []
        groups = [*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or [])]
        self._places = [
            group.get(name)[0] for group in groups for name in _GROUPS if group.get(name)
        ]
        self._places += [header, *(header.get("DetectorInformationSequence") or [])[:1]]
        self.enhanced = bool(own)

    def words(self, *names: str) -> list[str]:
        """Return the values of the first of these attributes that has any."""
        for name in names:
            for place in self._places:
                if (value := place.get(name)) is not None and value != "":
                    several = hasattr(value, "__len__") and not isinstance(value, str)
                    return [str(one) for one in (value if several else [value])]
        return []

    def numbers(self, *names: str) -> Array:
        return np.array([float(word) for word in self.words(*names)])

    def number(self, *names: str, default: float = 0.0) -> float:
        return float((*self.numbers(*names), default)[0])


def planes_of(file: Path, header: "Dataset") -> list[DicomPlane]:
    tags = [_Tags(header, frame) for frame in range(frame_count(header))]
    planes = [_plane(file, header, frame, own) for frame, own in enumerate(tags)]
    if "MOSAIC" in tags[0].words("ImageType"):
        return [tile for plane in planes for tile in _tiles(plane, header, tags[0])]
    return planes if tags[0].enhanced or len(planes) == 1 else _spread(planes, tags[0])


def _plane(file: Path, header: "Dataset", frame: int, tags: _Tags) -> DicomPlane:
    notes, spacing = [], tags.numbers(*_SPACINGS)[::-1]
    for region in header.get("SequenceOfUltrasoundRegions") or []:
        if not spacing.any() and region.get("PhysicalUnitsYDirection") == _CENTIMETRES:
            spacing = 10 * np.abs([region.PhysicalDeltaX, region.PhysicalDeltaY])
    if len(spacing) != 2 or not spacing.all():
        spacing = np.ones(2)
        notes.append(NO_VOXEL_SIZE)
    cosines = tags.numbers("ImageOrientationPatient")
    position = tags.numbers("ImagePositionPatient")
    if len(cosines) != 6 or not cosines.any():
        cosines = np.eye(2, 3)
        notes.append("has no orientation; assumed LPS, as ITK does")
    slope = tags.number("RescaleSlope", "DoseGridScaling", default=1.0) or 1.0
    intercept = tags.number("RescaleIntercept")
    bits = header.get("BitsStored", header.BitsAllocated)
    low = -(2 ** (bits - 1)) if header.get("PixelRepresentation") else 0
    bounds = (low, low + 2**bits - 1) if "PixelData" in header else (-math.inf, math.inf)
    shown = header.get("PhotometricInterpretation")
    if shown == "MONOCHROME1":
        slope, intercept = -slope, intercept + slope * sum(bounds)
        notes.append("stores white as its least value; inverted it, as ITK does")
    colours = (3,) * (header.get("SamplesPerPixel", 1) > 1 or shown == "PALETTE COLOR")
    order = (
        *(tags.number(name) for name in _ECHO),
        tags.words("FrameType", "ImageType")[2:],  # Magnitude or phase.
        *(tags.number(name) for name in _TIME),
        tags.numbers("DimensionIndexValues").tolist(),
        frame,
    )
    return DicomPlane(
        file,
        frame,
        (header.Rows, header.Columns, *colours),
        (0, 0),
        cosines.reshape(2, 3) * spacing[:, None],
        position if len(position) == 3 else None,
        tags.number("SpacingBetweenSlices") or tags.number("SliceThickness"),
        (slope, intercept),
        bounds,
        order,
        tags.number("FrameTime") / 1000,
        tuple(notes),
    )


def _spread(planes: list[DicomPlane], tags: _Tags) -> list[DicomPlane]:
    """Older files with many frames give one position: a film, a dose, or a SPECT volume."""
    first, offsets = planes[0], tags.numbers("GridFrameOffsetVector")
    start = np.zeros(3) if first.position is None else first.position
    if len(offsets) == len(planes):
        offsets = offsets - offsets[0]
    elif tags.words("FrameTime", "FrameTimeVector", "CineRate"):
        offsets = np.zeros(len(planes))
    elif first.position is not None and first.depth:
        slices = tags.numbers("SliceVector")
        offsets = first.depth * (
            slices - 1 if len(slices) == len(planes) else np.arange(len(planes))
        )
    else:
        return [replace(plane, position=None) for plane in planes]
    return [
        replace(plane, position=start + offset * first.normal)
        for plane, offset in zip(planes, offsets, strict=True)
    ]


def _tiles(plane: DicomPlane, header: "Dataset", tags: _Tags) -> list[DicomPlane]:
    """Siemens tiles a volume into one picture, and gives that the first slice's centre."""
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom import csareader

    private = csareader.get_csa_header(header)
    count, normal = None, None
    if private is not None:
        count, normal = csareader.get_n_mosaic(private), csareader.get_slice_normal(private)
    if not count and _MOSAIC_COUNT in header:
        count = header[_MOSAIC_COUNT].value
        count = int.from_bytes(count, "little") if isinstance(count, bytes) else count
    if not count or plane.position is None or not plane.depth:
        raise InputError(
            f"{plane.file} is a mosaic that does not say how its slices lie; "
            "export it again with Siemens' private tags"
        )
    notes = plane.notes + ("does not say which way its slices go; assumed ascending",) * (
        normal is None
    )
    side, step = math.ceil(math.sqrt(count)), abs(plane.depth) * plane.normal
    step *= 1 if normal is None else np.sign(normal @ plane.normal)
    rows, columns = (n // side for n in plane.shape[:2])
    start = plane.position + np.subtract(plane.shape[1::-1], (columns, rows)) / 2 @ plane.steps
    return [
        replace(
            plane,
            shape=(rows, columns, *plane.shape[2:]),
            corner=(i // side * rows, i % side * columns),
            position=start + i * step,
            seconds=tags.number("RepetitionTime") / 1000,
            notes=notes,
        )
        for i in range(int(count))
    ]

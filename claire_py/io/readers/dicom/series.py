"""Sorts the planes under a path into stacks, and chooses the one that is meant."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from claire_py.errors import InputError
from claire_py.io import parts
from claire_py.io.readers.dicom import files
from claire_py.io.readers.dicom.planes import DicomPlane, planes_of
from claire_py.io.source import blaming
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.world import ALONE

if TYPE_CHECKING:
    from pydicom import Dataset

_MOST_STRAYS = 3  # A scout has a slice in each of three planes.
_LONGEST_TITLE = 64


@dataclass(eq=False)
class Stack:
    """The planes of one series that are alike in size and direction."""

    series: str
    number: int
    title: str
    localiser: bool
    planes: list[DicomPlane] = field(default_factory=list)

    def takes(self, plane: DicomPlane) -> bool:
        first = self.planes[0]
        close = np.abs(plane.steps - first.steps).max() < 1e-3 * np.abs(first.steps).max()
        return plane.shape == first.shape and bool(close)

    def __str__(self) -> str:
        rows, columns = self.planes[0].shape[:2]
        count = f"{len(self.planes)} image{'s' * (len(self.planes) > 1)}"
        return f"series {self.number}{self.title}, {count} of {columns} x {rows}"


def chosen_stack(path: Path, part: str) -> tuple[Stack, list[str]]:
    """Return it, and a note on those that were left out."""
    with warnings.catch_warnings(action="ignore"):
        stacks, faults, others = _scanned(path)
    if not stacks:
        raise next(iter(faults.values()), InputError(f"{path} holds no DICOM image; give one"))
    stacks.sort(key=lambda stack: (stack.number, stack.series, -len(stack.planes)))
    main = [stack for stack in stacks if not _is_aside(stack, stacks)] or stacks
    # A series goes by its number, and any further stacks of that number by a second one.
    seen, choices = Counter[int](), {}
    for stack in sorted(stacks, key=lambda stack: (stack.number, stack not in main)):
        seen[stack.number] += 1
        choices[f"{stack.number}" + f".{seen[stack.number]}" * (seen[stack.number] > 1)] = stack
    if part not in choices and (part or len(main) > 1):
        listed = {key: str(stack) for key, stack in choices.items()}
        raise parts.unchosen(path, part, "DICOM series", listed)
    stack = choices[part] if part else main[0]
    for place in (stack.series, *{str(plane.file.parent) for plane in stack.planes}):
        if place in faults:
            raise faults[place]
    for stub in files.stubs_beside({plane.file for plane in stack.planes}, others):
        raise InputError(f"{stub} is cut off or damaged; copy it again")
    aside = [s for s in stacks if s is not stack and (not part or s.series == stack.series)]
    count = sum(len(other.planes) for other in aside)
    note = f"also holds {count} localiser or other image{'s' * (count > 1)}; left out"
    return stack, [note] * (count > 0)


def _scanned(path: Path) -> tuple[list[Stack], dict[str, InputError], list[Path]]:
    """Return the stacks, the first fault in each series or else folder, and the other files."""
    by_series: dict[tuple[str, bool], list[Stack]] = {}
    faults, others, seen = dict[str, InputError](), [], set()
    memory = memory_per_rank(ALONE)
    for file in files.files_in(path):
        if not files.is_dicom(file) and file != path:
            others.append(file)
            continue
        series = ""
        try:
            with blaming(file, "DICOM"):
                header = files.read_header(file)
                if not files.is_image(header):
                    continue
                if "Rows" in header:  # Or else the file may end within that very tag.
                    series = str(header.get("SeriesInstanceUID", ""))
                files.require_pixels(file, header, memory)
                planes = planes_of(file, header)
        except InputError as fault:
            if series or file == path or files.is_marked(file):
                faults.setdefault(series or str(file.parent), fault)
            else:
                others.append(file)
            continue
        # A copy of a file; anonymisers may give all files one UID, so that alone does not tell.
        identity = (
            header.get("SOPInstanceUID"),
            series,
            str(planes[0].order),
            str(planes[0].position),
        )
        if identity in seen and identity[0]:
            continue
        seen.add(identity)
        localiser = "LOCALIZER" in str(header.get("ImageType", ""))
        stacks = by_series.setdefault((series, localiser), [])
        for plane in planes:
            if (stack := next((one for one in stacks if one.takes(plane)), None)) is None:
                number = int(header.get("SeriesNumber") or 0)
                stacks.append(stack := Stack(series, number, _title(header), localiser))
            stack.planes.append(plane)
    return [stack for stacks in by_series.values() for stack in stacks], faults, others


def _title(header: "Dataset") -> str:
    words = f"{header.get('Modality') or ''} {header.get('SeriesDescription') or ''}"
    printable = "".join(filter(str.isprintable, words)).strip()[:_LONGEST_TITLE]
    return f", {printable}" * bool(printable)


def _is_aside(stack: Stack, stacks: list[Stack]) -> bool:
    """A localiser says so, or is a few stray slices in a series of many."""
    most = max(len(other.planes) for other in stacks if other.series == stack.series)
    return stack.localiser or (len(stack.planes) <= _MOST_STRAYS and 2 * len(stack.planes) < most)

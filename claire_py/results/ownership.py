"""Which files of a folder an earlier run wrote. No other file is ever removed."""

import contextlib
import json
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import cast

from isal import isal_zlib

from claire_py.io.staging import PARTIAL
from claire_py.options import FORMATS, OUTPUTS
from claire_py.results.outputs import PAGE, REPORT, Outputs
from claire_py.stored import Json

SUBJECTS, SECTIONS, FRAMES, SUMMARY = "subjects", "sections", "frames", "summary.csv"
JOURNAL = f"{PARTIAL}files.json"
"""Lists the old files and the new ones while they change places, when there is no report."""

OF_RESULT = Outputs.possible_names()
OF_MOTION = ("corrected.nii.gz", "motion.tsv", "corrected.bvec", PAGE, REPORT)
OF_TEMPLATE = ("template.nii.gz", SUMMARY, PAGE, REPORT)
OF_FILM = ("corrected.nii.gz", "corrected.tif", *OF_MOTION[1:])
OF_STACK = ("volume.nii.gz", SUMMARY, PAGE, REPORT)
OF_BATCH = (SUMMARY, PAGE, REPORT)
OF_LABELLING = ("labels.nii.gz", "volumes.csv", *OF_BATCH)
_UNLISTED = Outputs.possible_names((*OUTPUTS, "velocity", "fsl"))  # All that formats before 5 had.
# Where such a run has a result for each of its images, and the command that those name.
_MEMBERS = {
    OF_TEMPLATE: (SUBJECTS, "template"),
    OF_STACK: (SECTIONS, "stack"),
    OF_FILM: (FRAMES, "motion"),
}

_PIECES, _PIECE = 32, 1 << 14
_CLOCKS_APART = 5.0  # Seconds.


def signature(path: Path) -> str:
    """Return a size and a checksum, which a copy keeps. It takes no longer for a large file."""
    if path.is_dir():
        inside = (file for file in path.rglob("*") if file.is_file())
        sizes = sorted((file.relative_to(path).parts, file.stat().st_size) for file in inside)
        return f"{sum(size for _, size in sizes)}:{isal_zlib.crc32(ascii(sizes).encode()):08x}"
    size, checksum = path.stat().st_size, 0
    with open(path, "rb") as file:
        for piece in range(_PIECES):
            file.seek(max(0, size - _PIECE) * piece // (_PIECES - 1))
            checksum = isal_zlib.crc32(file.read(_PIECE), checksum)
    return f"{size}:{checksum:08x}"


def _read(path: Path) -> Json:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file() and isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


def report_in(folder: Path) -> Json:
    """Return the folder's report if it is one of ours, and else nothing."""
    versions = (report := _read(folder / REPORT)).get("versions")
    return report if isinstance(versions, dict) and "claire-py" in versions else {}


def _has(path: Path, signatures: object) -> bool:
    with contextlib.suppress(OSError):
        return isinstance(signatures, list) and signature(path) in signatures
    return False


def _as_old_as(path: Path, report: Json) -> bool:
    """Formats before 5 list no files, but a run wrote them all shortly before its report."""
    age = path.with_name(REPORT).stat().st_mtime - path.stat().st_mtime
    took = seconds if isinstance(seconds := report.get("seconds"), float) else 0.0
    return -_CLOCKS_APART < age < took + _CLOCKS_APART


def _recorded(folder: Path, names: Iterable[str]) -> set[str]:
    if not (report := report_in(folder)):
        return set()
    there, files = [name for name in names if (folder / name).exists()], report.get("files")
    if isinstance(files, dict):
        return {
            REPORT,
            *(name for name in there if name in files and _has(folder / name, [files[name]])),
        }
    kind = OF_TEMPLATE if SUBJECTS in report else OF_MOTION if "series" in report else _UNLISTED
    there = [name for name in there if name != SUMMARY]
    return {name for name in there if name in kind and _as_old_as(folder / name, report)}


def _among(folder: Path, names: Collection[str]) -> list[str]:
    with contextlib.suppress(OSError):
        return sorted(set(os.listdir(folder)).intersection(names))
    return []


def present(folder: Path, kind: Collection[str]) -> list[str]:
    """Return all that has the name of such a run's file, whoever wrote it."""
    names = [name for name in kind if os.path.lexists(folder / name)]
    if (members := _MEMBERS.get(tuple(kind))) and (folder / members[0]).is_dir():
        for place in (f"{members[0]}/{stem}" for stem in sorted(os.listdir(folder / members[0]))):
            names += [f"{place}/{name}" for name in _among(folder / place, OF_RESULT)]
    return names


def owned(folder: Path, kind: Collection[str]) -> set[str]:
    """Return those that a run has recorded, and that are still as it wrote them."""
    own, journal = _recorded(folder, kind), _read(folder / JOURNAL)
    key, command = _MEMBERS.get(tuple(kind), ("", ""))
    for one in cast(list[Json], report_in(folder).get(key, [])):
        place = folder / key / str(one["name"])
        if cast(Json, report_in(place).get("identity", {})).get("command") == command:
            own |= {f"{key}/{one['name']}/{n}" for n in _recorded(place, _among(place, OF_RESULT))}
    there = present(folder, kind)
    return {name for name in there if name in own or _has(folder / name, journal.get(name))}


def image_in(folder: Path, stem: str) -> Path | None:
    """Return an image of the folder's result, and not a file that only has such a name."""
    files, names = report_in(folder).get("files"), [f"{stem}.{suffix}" for suffix in FORMATS]
    listed = [name for name in names if name in (files if isinstance(files, dict) else _UNLISTED)]
    return next(filter(Path.exists, (folder / name for name in listed)), None)

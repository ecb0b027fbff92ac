"""The files that a run reads, which none of its outputs may replace."""

import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from claire_py.errors import InputError
from claire_py.io import parts
from claire_py.io.readers import picture, tiff
from claire_py.io.readers.zarr import is_store
from claire_py.io.staging import PARTIAL
from claire_py.options import CONVENTIONS

_PREFIX = re.compile(rf"(inverse|{'|'.join(CONVENTIONS)}):")
_PAIRED = re.compile(r"(.*)\.(hdr|img|head|brik)(\.gz|\.bz2)?", re.IGNORECASE)
_PARTNERS = {"hdr": "img", "img": "hdr", "head": "brik", "brik": "head"}
_DATA_FILE = re.compile(rb"^(?:ElementDataFile *=|data ?file *:) *(.+?)\s*$", re.MULTILINE)
_LONGEST_HEADER = 1 << 20


def _paths(given: object) -> Iterator[Path]:
    """given: what a user has passed for an input, or a list of such."""
    if isinstance(given, list | tuple):
        yield from (path for one in given for path in _paths(one))
    elif isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        while not os.path.exists(name) and (prefix := _PREFIX.match(name)):
            name = name[prefix.end() :]
        with contextlib.suppress(InputError):  # Its reader refuses it.
            yield (path := parts.split(Path(name))[0])
            yield from _companions(path)
    elif file_map := getattr(given, "file_map", None):
        yield from _paths([one.filename for one in file_map.values()])


def names_a_file(given: Path) -> Path | None:
    """Return the file or folder that a path means, if there is one."""
    with contextlib.suppress(InputError):
        return parts.split(given)[0]
    return None


def _companions(path: Path) -> list[Path]:
    """Return the data beside a header, or the header beside its data."""
    names = []
    if paired := _PAIRED.fullmatch(path.name):
        ending = _PARTNERS[paired[2].lower()]
        ending = ending.upper() if paired[2].isupper() else ending
        names = [f"{paired[1]}.{ending}{packed}" for packed in ("", ".gz", ".bz2")]
    elif path.suffix.lower() in (".mhd", ".nhdr") and path.is_file():
        with open(path, "rb") as file:
            header = file.read(_LONGEST_HEADER)
        if stated := _DATA_FILE.search(header):
            name, listed = os.fsdecode(stated[1]), os.fsdecode(header[stated.end() :])
            names = listed.splitlines() if name.startswith("LIST") else [name]
            if "%" in name:
                pattern = Path(re.sub(r"%\d*d", "*", name.split()[0]))
                return sorted((path.parent / pattern.parent).glob(pattern.name))
    return [path.parent / name for name in names if os.path.isfile(path.parent / name)]


def _is_slice(path: Path) -> bool:
    return path.name.lower().endswith(tiff.SUFFIXES + picture.SUFFIXES)


def _file_of(path: Path) -> tuple[int, int]:
    return (status := path.stat()).st_dev, status.st_ino


class Inputs:
    """Of a map that is a result's folder, only result.h5 is read."""

    def __init__(self, images: object = (), maps: object = ()) -> None:
        stored = (
            path / "result.h5" if (path / "result.h5").exists() else path for path in _paths(maps)
        )
        self._paths = [path.resolve() for path in (*_paths(images), *stored)]

    def joined(self, others: Iterable["Inputs"]) -> "Inputs":
        every = Inputs()
        every._paths = list(dict.fromkeys(path for one in (self, *others) for path in one._paths))
        return every

    def within(self, folder: Path) -> list[Path]:
        """Return those that lie in a folder, counted from there."""
        place = folder.resolve()
        return [path.relative_to(place) for path in self._paths if place in path.parents]

    def among(self, targets: Iterable[Path]) -> list[Path]:
        """Return the files and folders whose replacing or removing would harm one of them."""
        there = list(filter(Path.exists, self._paths))
        holders = {folder for path in there for folder in path.parents}
        files, stores = set(map(_file_of, there)), set(filter(is_store, there))
        return [
            target
            for target in filter(Path.exists, targets)
            if target.resolve() in holders
            or _file_of(target) in files
            or not stores.isdisjoint(target.resolve().parents)
            or (_file_of(target.parent) in files and _is_slice(target))
        ]

    def spare(self, targets: Iterable[Path]) -> None:
        for target in self.among(targets):
            raise InputError(f"{target} is an input, and would be replaced; choose another output")

    def stamp(self) -> str:
        """Return what changes with them. What is in no file is never taken for the same."""
        files = [file for path in self._paths for file in _files_in(path)]
        found = [(str(f), (s := f.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for f in files]
        return hashlib.sha256(ascii(found).encode()).hexdigest() if found else secrets.token_hex()


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    inside = (file for file in path.rglob("*") if f"{os.sep}{PARTIAL}" not in str(file))
    return sorted(filter(Path.is_file, inside))

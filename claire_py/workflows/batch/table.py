"""The table of a batch: a row for each pair, and a column for each option of `register`."""

import csv
import inspect
import io
import os
import re
import shlex
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

from claire_py.errors import InputError
from claire_py.io.inputs import Inputs, names_a_file
from claire_py.io.reading import ImageLike
from claire_py.io.text import number, read_text
from claire_py.options import Options, flag
from claire_py.results.ownership import OF_LABELLING
from claire_py.workflows.register import register

Table = str | os.PathLike[str] | Sequence[Mapping[str, object]]

_NEEDED = "name", "fixed", "moving"
_OF_THE_BATCH = {"output", "resume", "overwrite", "progress", "comm"}
OPTIONS = frozenset(
    {*inspect.getfullargspec(register).kwonlyargs, *(one.name for one in fields(Options))}
    - _OF_THE_BATCH
)
_FILES = "fixed", "moving", "fixed_mask", "moving_mask", "initial"
_TWO_FILES = "also", "guide_labels", "landmarks"
_YES, _NO = ("true", "yes", "y", "1", "on", "x"), ("false", "no", "n", "0", "off")
_UNSET = ("", "n/a", "na")
_PREFIXES = re.compile(r"(?:[a-z]{2,}:)*")
_LONGEST_NAME = 200  # Bytes.


@dataclass(frozen=True)
class PairJob:
    """options: of `register`. fault: why its row cannot be used, if it cannot."""

    name: str
    fixed: ImageLike
    moving: ImageLike
    options: dict[str, object] = field(default_factory=dict)
    fault: str = ""

    @property
    def images(self) -> list[object]:
        pairs = [self.options.get(name) or () for name in _TWO_FILES]
        return [self.fixed, self.moving, *map(self.options.get, _FILES[2:4]), *pairs]

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.images, [self.options.get("initial")])

    @property
    def is_in_files(self) -> bool:
        def named(one: object) -> bool:
            if isinstance(one, list | tuple):
                return all(map(named, one))
            return one is None or isinstance(one, str | os.PathLike)

        return named([*self.images, self.options.get("initial")])


def _whole(cell: str) -> int:
    if not (value := number(cell)).is_integer():
        raise ValueError(cell)
    return int(value)


def _switch(cell: str) -> bool:
    return (_YES + _NO).index(cell.lower()) < len(_YES)


_KINDS: dict[str, tuple[Callable[[str], object], str]] = {
    **dict.fromkeys(("beta", "beta_div", "det_bound", "fill"), (number, "a number")),
    **dict.fromkeys(("shrink", "threads"), (_whole, "a whole number")),
    **dict.fromkeys(("mirror", "certify", "lean", "strict"), (_switch, "true or false")),
}


def _located(cell: str, home: Path) -> str:
    """A relative path counts from the table's folder, or else from the working one."""
    prefix = "" if os.path.exists(home / cell) else (_PREFIXES.match(cell) or [""])[0]
    name = os.path.expanduser(cell.removeprefix(prefix))
    beside, here = (names_a_file(path) for path in (home / name, Path(name)))
    if beside and here and not beside.samefile(here):
        raise InputError(f"{name} is both beside the table and here; give its whole path")
    return prefix + (name if here and not beside else os.fspath(home / name))


def _two_files(name: str, cell: str, home: Path) -> object:
    words = shlex.shlex(cell, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    paths = re.split("[;|]", cell) if re.search("[;|]", cell) else list(words)
    if len(paths) % 2 or (len(paths) > 2 and name != "also"):
        raise ValueError(cell)
    found = [_located(path.strip(), home) for path in paths]
    pairs = list(zip(found[::2], found[1::2], strict=True))
    return pairs if name == "also" else pairs[0]


def _value(name: str, cell: object, home: Path) -> object:
    if not isinstance(cell, str):
        return cell
    read, wanted = _KINDS.get(name, (str, "two paths, parted by a space or by |"))
    try:
        if name in _TWO_FILES:
            return _two_files(name, cell, home)
        return _located(cell, home) if name in _FILES else read(cell)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{flag(name)} cannot be {cell!r}; give {wanted}") from None


def _job(row: Mapping[str, object], home: Path, common: Mapping[str, object]) -> PairJob:
    name = str(row.get("name", ""))
    given = {
        key: cell
        for key, cell in row.items()
        if key != "name"
        and not (cell is None or (isinstance(cell, str) and cell.lower() in _UNSET))
    }
    try:
        for side in (side for side in _NEEDED[1:] if side not in given):
            raise InputError(f"its row names no {side} image; fill that in")
        options = {key: _value(key, cell, home) for key, cell in given.items()}
    except InputError as error:
        return PairJob(name, given.get("fixed", ""), given.get("moving", ""), fault=str(error))
    return PairJob(name, options.pop("fixed"), options.pop("moving"), {**common, **options})


def _column(title: str) -> str:
    return re.sub(r"[\s-]+", "_", title.strip().lstrip("-#").strip().lower())


def _rows(path: Path) -> list[dict[str, object]]:
    """The header is the first row that has the three columns, under any usual delimiter."""
    text = read_text(path)[0]
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [[cell.strip() for cell in row] for row in reader]
        except csv.Error:
            continue
        starts = [i for i, row in enumerate(rows) if set(map(_column, row)) >= set(_NEEDED)]
        if starts:
            break
    else:
        raise InputError(
            f"{path} has no header with name, fixed and moving; add one as its first row"
        )
    start, table = starts[0], []
    header = list(map(_column, rows[start]))
    for name in (name for name in header if name and header.count(name) > 1):
        raise InputError(f"{path} has the column {name!r} twice; keep one")
    for line, row in enumerate(rows[start + 1 :], start + 2):
        cells = list(zip(header + [""] * len(row), row, strict=False))
        if not any(row) or list(map(_column, row)) == header:
            continue
        if any(
            cell for name, cell in cells[header.index(next(filter(None, header))) :] if not name
        ):
            raise InputError(
                f"row {line} of {path} has a cell under no column; "
                "put quotes around any cell that holds a comma"
            )
        table.append(dict[str, object]((name, cell) for name, cell in cells if name))
    return table


def require_names(names: Sequence[str]) -> None:
    """Each names a folder of its own, beside the batch's files."""
    seen = set(OF_LABELLING)
    for name in names:
        unfit = name.startswith(".") or re.search(r"[/\\\x00-\x1f]", name)
        if unfit or not 0 < len(os.fsencode(name)) <= _LONGEST_NAME:
            raise InputError(
                f"the name {name!r} cannot be a folder's; "
                "give each pair a short one, with no slash and no leading dot"
            )
        if (key := unicodedata.normalize("NFC", name).casefold()) in seen:
            raise InputError(f"the name {name!r} is taken; give each pair one of its own")
        seen.add(key)


def read_jobs(table: Table, common: Mapping[str, object]) -> list[PairJob]:
    """common: the options of rows that do not give their own."""
    if isinstance(table, str | os.PathLike):
        title, home, rows = os.fspath(table), Path(table).parent, _rows(Path(table))
    else:
        title, home = "the table", Path()
        rows = [{_column(key): cell for key, cell in row.items()} for row in table]
    if not rows:
        raise InputError(f"{title} has no pairs; add a row for each")
    for name in sorted({key for row in rows for key in row} - OPTIONS - {*_NEEDED}):
        raise InputError(
            f"{title} has the column {name!r}, which is no option of a pair; "
            "name it as `claire-py register --help` does, or remove it"
        )
    jobs = [_job(row, home, common) for row in rows]
    require_names([job.name for job in jobs])
    return jobs

"""Parses flags with one dash, as the C++ programs do."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from claire_py.errors import InputError


@dataclass(frozen=True)
class Flag:
    """read: turns the next word into a value; None makes a switch.
    many: a count, then that many words.
    refusal: why the flag cannot apply here, and what to do. remark: how it applies differently.
    """

    help: str = ""
    read: Callable[[str], Any] | None = None
    default: Any = None
    many: bool = False
    refusal: str = ""
    remark: str = ""


def one_of(*words: str) -> Callable[[str], str]:
    def read(word: str) -> str:
        if word not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return word

    return read


def between(low: float, high: float = math.inf, kind: type = float) -> Callable[[str], Any]:
    """Numbers from `low` to `high`, both included."""

    def read(word: str) -> Any:
        try:
            value = kind(word)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            limits = f" from {low:g}" * (low > -math.inf) + f" to {high:g}" * (high < math.inf)
            raise ValueError(f"a {'whole ' * (kind is int)}number{limits}")
        return value

    return read


def joined(
    read: Callable[[str], Any], separator: str = "x", count: int = 0
) -> Callable[[str], tuple[Any, ...]]:
    """AxBxC. Where a `count` is wanted, one value serves for all."""

    def read_all(word: str) -> tuple[Any, ...]:
        values = tuple(read(part) for part in word.split(separator))
        if count and len(values) not in (1, count):
            raise ValueError(f"one number, or {count} joined by {separator}")
        return values * count if count and len(values) == 1 else values

    return read_all


POSITIVE, COUNT = between(1e-30), between(1, kind=int)
SIZE, WIDTHS = joined(between(4, kind=int), count=3), joined(between(0), count=3)
_HELP = ("-h", "-help", "--help", "-HELP", "-advanced")

SHARED = {
    **{f"v{i}": Flag(f"velocity along x{i}", str) for i in (1, 2, 3)},
    "x": Flag("prefix of the output files", str),
    "i": Flag("", str, remark="has no effect, as in the C++ program"),
    "nx": Flag("size of a synthetic problem", SIZE, (32, 32, 32)),
    "nt": Flag("time steps", COUNT, 4),
    "sigma": Flag("smoothing, in voxels", WIDTHS, (1.0, 1.0, 1.0)),
    "disablesmoothing": Flag("no smoothing"),
    "iporder": Flag("order of interpolation, 1 or 3", one_of("1", "3"), "3"),
    "pdesolver": Flag("sl; others run as sl", one_of("sl", "rk2", "rk2a"), "sl"),
    "adapttimestep": Flag(
        "", remark="has no effect: semi-Lagrangian transport is stable at any time step"
    ),
    "cflnumber": Flag(
        "", POSITIVE, remark="has no effect: semi-Lagrangian transport is stable at any time step"
    ),
    "monitorcflnumber": Flag("print the CFL number"),
    "np": Flag(
        "", joined(COUNT), remark="has no effect: the ranks are always split as evenly as possible"
    ),
    "nthreads": Flag("threads on each rank; by default, the cores shared among ranks", COUNT),
    "verbosity": Flag("0 to 2", between(0, 3, int), 0),
    "debug": Flag("the most verbose"),
    "config": Flag("a file of more flags", str),
    "velocity": Flag("write velocity-field-x{1,2,3}"),
    "timeseries": Flag("write the image at each time step"),
    "deffield": Flag("write displacement-field-x{1,2,3}"),
    "invdeffield": Flag("write inverse-displacement-field-x{1,2,3}"),
    "defmap": Flag("write deformation-map-x{1,2,3}"),
    "defgrad": Flag("write deformation-grad-x11 to -x33"),
    "detdefgrad": Flag("write det-deformation-grad"),
    "detdefgradfromdeffield": Flag(
        "take det from the displacement, not from its transport equation"
    ),
}


class Arguments:
    def __init__(self, program: str, table: dict[str, Flag], words: list[str]) -> None:
        self.program, self.table, self.given = program, table, dict[str, Any]()
        self.wants_help = not words or any(word in _HELP for word in words)
        self.overridden: dict[str, Any] = {}
        self._consulted = {"config", "pdesolver", "nthreads", "verbosity", "debug"}
        words, configs = [] if self.wants_help else list(words), 0
        while words:
            word = words.pop(0)
            if not word.startswith("-") or (flag := table.get(word[1:])) is None:
                raise InputError(f"there is no flag {word}; see {program} -help")
            if flag.refusal:
                raise InputError(f"{word} cannot apply: {flag.refusal}")
            count = _value(word, words, COUNT) if flag.many else 1
            values = [_value(word, words, flag.read) for _ in range(count)] if flag.read else [True]
            self.given[word[1:]] = values if flag.many else values[0]
            if word == "-config":
                if (configs := configs + 1) > 16:
                    raise InputError(
                        "the -config files include each other without end; remove the loop"
                    )
                words[:0] = " ".join(lines_of(self.given["config"])).split()

    def __getitem__(self, name: str) -> Any:
        if name in self.overridden:
            return self.overridden[name]
        self._consulted.add(name)
        return self.given.get(name, self.table[name].default)

    def remarks(self) -> list[str]:
        """Say which of the given flags did not do what they do in the C++ program."""
        remarks = [
            f"-{name} {self.table[name].remark or 'has no effect together with the other flags'}"
            for name in self.given
            if self.table[name].remark or name not in self._consulted
        ]
        return remarks + ["-pdesolver: transport is always semi-Lagrangian"] * (
            self.given.get("pdesolver", "sl") != "sl"
        )

    def help(self, usage: str) -> str:
        lines = []
        for name, flag in self.table.items():
            takes = " N VALUES" if flag.many else " VALUE" if flag.read else ""
            default = flag.default[0] if isinstance(flag.default, tuple) else flag.default
            note = "" if default is None else f" (default {default})"
            lines += [f"  -{name + takes:<26}{flag.help}{note}"] * bool(flag.help)
        return "\n".join([f"usage: {self.program} {usage}", "", *lines])


def _value(flag: str, words: list[str], read: Callable[[str], Any]) -> Any:
    if not words:
        raise InputError(f"{flag} lacks its value; add one")
    word = words.pop(0)
    try:
        return read(word)
    except ValueError as error:
        raise InputError(f"{flag} cannot be {word!r}; give {error}") from None


def lines_of(path: str) -> list[str]:
    from claire_py.io.text import read_text

    lines = (line.strip() for line in read_text(Path(path))[0].splitlines())
    return [line for line in lines if line and not line.startswith("#")]

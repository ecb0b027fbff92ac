"""Parses flags with one dash, as the C++ programs do."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar, cast

from claire_py.errors import InputError

T = TypeVar("T")
Number = TypeVar("Number", int, float)


@dataclass
class Flag(Generic[T]):
    """An attribute of an `Arguments` class, whose name is the flag's, with _ for -.

    read: turns the next word into a value; None makes a switch.
    many: a count, then that many words.
    refusal: why the flag cannot apply here, and what to do. remark: how it applies differently.
    """

    help: str
    read: Callable[[str], object] | None
    default: T
    many: bool = False
    refusal: str = ""
    remark: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name.replace("_", "-")

    def __get__(self, arguments: "Arguments", owner: type) -> T:
        return cast(T, arguments.consult(self.name))


def switch(help: str = "", refusal: str = "", remark: str = "") -> Flag[bool]:
    return Flag(help, None, False, refusal=refusal, remark=remark)


def value(help: str, read: Callable[[str], T], default: T) -> Flag[T]:
    return Flag(help, read, default)


def optional(help: str, read: Callable[[str], T], remark: str = "") -> Flag[T | None]:
    return Flag(help, read, None, remark=remark)


def several(help: str) -> Flag[list[str] | None]:
    return Flag(help, str, None, many=True)


def one_of(*words: str) -> Callable[[str], str]:
    def read(word: str) -> str:
        if word not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return word

    return read


def _bounded(kind: type[Number], low: float, high: float) -> Callable[[str], Number]:
    def read(word: str) -> Number:
        with contextlib.suppress(ValueError):
            if low <= (number := kind(word)) <= high and math.isfinite(number):
                return number
        limits = f" from {low:g}" * (low > -math.inf) + f" to {high:g}" * (high < math.inf)
        raise ValueError(f"a {'whole ' * (kind is int)}number{limits}")

    return read


def between(low: float, high: float = math.inf) -> Callable[[str], float]:
    """Numbers from `low` to `high`, both included."""
    return _bounded(float, low, high)


def whole(low: float, high: float = math.inf) -> Callable[[str], int]:
    return _bounded(int, low, high)


def joined(
    read: Callable[[str], T], separator: str = "x", count: int = 0
) -> Callable[[str], tuple[T, ...]]:
    """AxBxC. Where a `count` is wanted, one value serves for all."""

    def read_all(word: str) -> tuple[T, ...]:
        values = tuple(read(part) for part in word.split(separator))
        if count and len(values) not in (1, count):
            raise ValueError(f"one number, or {count} joined by {separator}")
        return values * count if count and len(values) == 1 else values

    return read_all


COUNT = whole(1)
_HELP = ("-h", "-help", "--help", "-HELP", "-advanced")


class Arguments:
    """The words of one call. overridden: what a preset puts in the place of flags."""

    def __init__(self, program: str, words: list[str]) -> None:
        members = (one for kind in type(self).mro()[::-1] for one in vars(kind).values())
        self.table = table = {flag.name: flag for flag in members if isinstance(flag, Flag)}
        self.program, self.given = program, dict[str, object]()
        self.wants_help = not words or any(word in _HELP for word in words)
        self.overridden: dict[str, object] = {}
        self._consulted = set[str]()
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
                words[:0] = " ".join(lines_of(str(values[0]))).split()

    def consult(self, name: str) -> object:
        """Return a flag's value, and note that it has had an effect."""
        if name in self.overridden:
            return self.overridden[name]
        self._consulted.add(name)
        return self.given.get(name, self.table[name].default)

    def decisive(self) -> dict[str, object]:
        """Return what all ranks must share. Their files may lie in different folders."""
        return {
            name: Path(given).name if isinstance(given, str) else given
            for name, given in self.given.items()
            if name != "nthreads"
        }

    def remarks(self) -> list[str]:
        """Say which of the given flags did not do what they do in the C++ program."""
        return [
            f"-{name} {self.table[name].remark or 'has no effect together with the other flags'}"
            for name in self.given
            if self.table[name].remark or name not in self._consulted
        ]

    def help(self, usage: str) -> str:
        lines = []
        for name, flag in self.table.items():
            takes = " N VALUES" if flag.many else " VALUE" if flag.read else ""
            default = flag.default[0] if isinstance(flag.default, tuple) else flag.default
            note = "" if default is None or not flag.read else f" (default {default})"
            lines += [f"  -{name + takes:<26}{flag.help}{note}"] * bool(flag.help)
        return "\n".join([f"usage: {self.program} {usage}", "", *lines])


def _value(flag: str, words: list[str], read: Callable[[str], T]) -> T:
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

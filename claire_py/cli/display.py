"""Progress: a bar on a terminal, plain lines in a log."""

import contextlib
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import click

from claire_py.advice import fitted
from claire_py.cli import offered
from claire_py.cli.exits import speaks

if TYPE_CHECKING:
    from claire_py.runtime.run import Listener, Progress

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


@contextlib.contextmanager
def display(quiet: bool, verbose: bool = False) -> Iterator["Listener"]:
    """Yield the listener for a run. Warnings go to standard error, even when `quiet`."""
    began, bar = time.perf_counter(), None
    # Open MPI gives its ranks a terminal even when its own output goes to a log.
    watched = sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ
    if watched and speaks() and not (quiet or verbose):
        from claire_py.cli.bar import ProgressBar

        bar = ProgressBar()

    def listen(news: "Progress") -> None:
        seconds, text = time.perf_counter() - began, _printable(news.text)
        if news.stage == "warning":
            print(f"warning: {fitted(text, offered.flags)}", file=sys.stderr, flush=True)
        elif bar is not None:
            bar.show(news.stage, text, news.done)
        elif not quiet:
            try:
                click.echo(f"{seconds:7.1f} s  {news.stage:<10} {text}")
            except BrokenPipeError:  # The reader has gone, and the work is still wanted.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    with bar.shown() if bar else contextlib.nullcontext():
        yield listen


def _printable(text: str) -> str:
    """Text from a file must not drive the terminal."""
    return _CONTROL.sub("", text)


def fact_lines(facts: Mapping[str, object]) -> Iterator[str]:
    """Yield a line for each fact, and for each row of a matrix and each warning."""

    def text(value: object) -> str:
        if isinstance(value, list):
            return "  ".join(map(text, value))
        # Stricter than for progress, whose file names must keep their wide spaces and joiners.
        return (
            f"{value:.7g}"
            if isinstance(value, float)
            else "".join(filter(str.isprintable, str(value)))
        )

    for name, value in facts.items():
        rows = value if isinstance(value, list) else []
        tall = name == "warnings" or any(isinstance(row, list) for row in rows)
        for number, row in enumerate(rows if tall else [value] * (value not in (None, "", []))):
            yield f"{name.replace('_mm', ', mm').replace('_', ' ') * (number == 0):<16}{text(row)}"

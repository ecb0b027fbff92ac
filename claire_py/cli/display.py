"""Progress: a live table on a terminal, plain lines in a log."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import click

from claire_py.advice import fitted
from claire_py.cli import offered
from claire_py.cli.exits import speaks

if TYPE_CHECKING:
    from rich.live import Live
    from rich.table import Table

    from claire_py.runtime.run import Listener, Progress


@contextlib.contextmanager
def display(quiet: bool) -> Iterator["Listener"]:
    """Yield the listener for a run. Warnings go to standard error, even when `quiet`."""
    began, latest = time.perf_counter(), dict[str, tuple[float, str]]()
    # Open MPI gives its ranks a terminal even when its own output goes to a log.
    watched = sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ
    live = _live_table() if watched and speaks() and not quiet else None

    def listen(news: "Progress") -> None:
        seconds = time.perf_counter() - began
        if news.stage == "warning":
            print(f"warning: {fitted(news.text, offered.flags)}", file=sys.stderr, flush=True)
        elif live is not None:
            latest[news.stage] = (seconds, news.text)
            live.update(_table(latest, news.stage))
        elif not quiet:
            try:
                click.echo(f"{seconds:7.1f} s  {news.stage:<10} {news.text}")
            except BrokenPipeError:  # The reader has gone, and the work is still wanted.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    with live or contextlib.nullcontext():
        yield listen
        if live is not None:
            live.update(_table(latest, ""))


def fact_lines(facts: Mapping[str, object]) -> Iterator[str]:
    """Yield a line for each fact, and for each row of a matrix and each warning."""

    def text(value: object) -> str:
        if isinstance(value, list):
            return "  ".join(map(text, value))
        # A file's own text must not drive the terminal.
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


def _live_table() -> "Live":
    from rich.live import Live

    return Live(refresh_per_second=4)


def _table(latest: dict[str, tuple[float, str]], current: str) -> "Table":
    from rich.spinner import Spinner
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 2))
    for stage, (seconds, text) in latest.items():
        table.add_row(
            Spinner("dots") if stage == current else " ",
            Text(stage, "bold"),
            f"{seconds:.1f} s",
            Text(text),
        )
    return table

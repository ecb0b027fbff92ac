"""Turns any failure into one line and an exit status, on every rank."""

import gc
import os
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn

import click

from claire_py.advice import fitted
from claire_py.cli import offered
from claire_py.cli.signals import heed_signals, last_word
from claire_py.errors import ClaireError, GpuMemoryError, status_of
from claire_py.runtime.launchers import launched_rank


def speaks() -> bool:
    """Whether this is the first of the launched processes, which needs no MPI to tell."""
    return launched_rank() == 0


def say(text: str) -> None:
    if speaks():
        click.echo(text)


def _line(program: str, message: str) -> str:
    return f"{program}: error: {' '.join(message.split())}"


def _fail_together(program: str, message: str, status: int) -> NoReturn:
    if last_word.acquire(blocking=False) and speaks():
        click.echo(_line(program, message), err=True)
    sys.exit(status)


def _fail_alone(program: str, message: str) -> NoReturn:
    """The other ranks may be waiting for this one, so they are ended too."""
    click.echo(_line(program, message), err=True)
    if launch := sys.modules.get("claire_py.runtime.launch"):
        launch.abort_all()
    sys.exit(1)


def run_program(program: str, work: Callable[[], object]) -> None:
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # Starting its pool takes longer than our BLAS calls.
    gc.set_threshold(100_000, 50, 50)  # Importing and compiling make millions of objects that stay.
    heed_signals(program)
    try:
        work()
    except click.UsageError as error:
        _fail_together(program, f"{error.format_message().rstrip('.')}; see {program} --help", 2)
    except ClaireError as error:
        _fail_together(program, fitted(str(error), offered.flags), status_of(error))
    except (KeyboardInterrupt, click.Abort):
        _fail_alone(program, f"interrupted; {offered.again()}")
    except GpuMemoryError as error:
        _fail_alone(program, fitted(str(error), offered.flags))
    except MemoryError:
        message = "out of memory; give --memory less than there is, or use more ranks"
        _fail_alone(program, fitted(message, offered.flags))
    except Exception as error:
        if os.environ.get("CLAIRE_PY_TRACEBACK"):
            traceback.print_exc()
        _fail_alone(
            program,
            f"{type(error).__name__}: {error}; please report this, with CLAIRE_PY_TRACEBACK=1 set",
        )
    gc.freeze()  # Spares a last collection of all that is about to go anyway.

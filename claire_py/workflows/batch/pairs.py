"""Registers one pair of a batch after another, and says how each has ended."""

import contextlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from claire_py.advice import fitted
from claire_py.errors import (
    AlignmentError,
    ClaireError,
    GpuMemoryError,
    InputError,
    StoppedError,
    status_of,
)
from claire_py.io.reading import ChannelChoice, open_image, to_register
from claire_py.io.source import Source
from claire_py.pipeline.pair import SharedImage
from claire_py.results.finished import Registration
from claire_py.results.outputs import PAGE
from claire_py.results.report.contents import SummaryRow
from claire_py.results.report.slices import GLANCE_PIXELS
from claire_py.results.report.study import planes_through
from claire_py.results.report.viewer import glance
from claire_py.results.result import unwrapped
from claire_py.results.review import InputImage
from claire_py.results.summary import ERROR, row_of, row_without_result
from claire_py.runtime import devices
from claire_py.runtime.world import ALONE, World
from claire_py.stored import rebuilt
from claire_py.workflows.batch.table import PairJob
from claire_py.workflows.register import register

PairOutcome = tuple[SummaryRow, str]
"""A pair's row, and its pictures."""

_OF_THE_FIXED = ("channel", "fixed_")


@dataclass(frozen=True)
class Lane:
    """What one pair at a time may use.

    place, places: its number among those that share the node's GPUs, and their count.
    """

    folder: Path
    resume: bool
    overwrite: bool
    threads: int
    memory: int | None
    place: int
    places: int


def failure(job: PairJob, reason: str, status: int) -> PairOutcome:
    fixed, moving = (
        os.fspath(image) if isinstance(image, str | os.PathLike) else ""
        for image in (job.fixed, job.moving)
    )
    row = row_without_result(job.name, ERROR, " ".join(reason.split()), fixed, moving)
    return {**row, "status": status}, ""


def fixed_key(job: PairJob) -> str:
    """Pairs with the same key, unless it is empty, make the same of their fixed image."""
    options = sorted(item for item in job.options.items() if item[0].startswith(_OF_THE_FIXED))
    return ascii([job.fixed, options]) if job.is_in_files else ""


class PairRunner:
    """world: the ranks that work on each pair together."""

    def __init__(self, lane: Lane, world: World = ALONE) -> None:
        self._lane, self.world = lane, world
        self._shared: dict[str, SharedImage] = {}

    def _fixed(self, job: PairJob) -> object:
        if not (key := fixed_key(job)) or not isinstance(job.fixed, str | os.PathLike):
            return job.fixed
        if key not in self._shared:
            self._shared = {key: SharedImage(os.fspath(job.fixed))}
        return self._shared[key]

    def __call__(self, job: PairJob) -> PairOutcome:
        if job.fault:
            return failure(job, job.fault, status_of(InputError()))
        try:
            return self._registered(job)
        except StoppedError:
            raise
        except ClaireError as error:
            return failure(job, str(error), status_of(error))
        except Exception as error:
            if self.world.size > 1:  # The other ranks know nothing of it.
                raise
            if isinstance(error, MemoryError) and not isinstance(error, GpuMemoryError):
                return failure(job, "out of memory; use fewer --threads, or less --memory", 1)
            return failure(
                job, fitted(f"{type(error).__name__}: {error}; register it alone", ()), 1
            )

    def _registered(self, job: PairJob) -> PairOutcome:
        lane, place = self._lane, self._lane.folder / job.name
        given = {"threads": lane.threads, "memory": lane.memory, **job.options, "strict": False}
        given |= {"output": place, "resume": lane.resume, "overwrite": lane.overwrite}
        comm = self.world.comm if self.world.size > 1 else ALONE
        with devices.assigned(lane.place, lane.places):
            result = rebuilt(register, given, fixed=self._fixed(job), moving=job.moving, comm=comm)
        row, finished = row_of(job.name, result.verdict, result.report), unwrapped(result)
        rejected = job.options.get("strict") and not result.report["looks_aligned"]
        row["status"] = status_of(AlignmentError()) if rejected else 0
        row["page"] = (place / PAGE).exists()
        return row, glance(finished.sheet.middle) if finished.sheet else _from_files(job, finished)


def reopened(job: PairJob, finished: Registration, side: str) -> Source:
    """Return its "fixed" or "moving" image as it was registered."""
    image, grid = (job.fixed, finished.fixed) if side == "fixed" else (job.moving, finished.moving)
    source = open_image(image, finished.world, f"{side} image", grid, in_chunks=True)
    channel = job.options.get(f"{side}_channel", job.options.get("channel"))
    if isinstance(image, np.ndarray) and channel is None and source.frames > 1:
        source = replace(source, frames=1, channels=source.frames, colour=True)
    return to_register(source, cast(ChannelChoice, channel))


def _from_files(job: PairJob, finished: Registration) -> str:
    """Return the pictures of a result that an earlier run has made, if its files allow."""
    with contextlib.suppress(InputError):
        if not finished.in_chunks:
            source, warped = reopened(job, finished, "fixed"), finished.warped_volume()
            fixed = InputImage.of(source, source.grey(finished.world))
            return glance(planes_through(fixed.image, warped, fixed.facing, GLANCE_PIXELS))
    return ""

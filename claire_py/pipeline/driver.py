"""Runs the stages in order, and hands each what it needs of the earlier ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from claire_py.large.coarse import LargePair
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline import bspline, diffeo, initial, linear, model, pose, tiles
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.guides import NO_GUIDES, Guides
from claire_py.pipeline.initial import FROM_HEADERS, InitialMap
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import Record, Records, StageRecord
from claire_py.runtime.run import Run

P = ParamSpec("P")
R = TypeVar("R", bound=Record)


class Stages:
    """Runs each stage on the pair and the map so far, unless a checkpoint has its record."""

    def __init__(self, pair: Pair, run: Run, checkpoints: Checkpoints | None = None) -> None:
        self.pair, self.records, self._device = pair, Records(), run.backend.name
        self._stopped = None if checkpoints is None else checkpoints.stopped
        matrix = np.eye(4) if self._stopped is None else np.array(self._stopped.earlier["matrix"])
        self.mapping = Mapping(run.world, pair.fixed.grid, matrix, backend=run.backend)

    def run(
        self,
        name: str,
        kind: type[R],
        stage: Callable[Concatenate[Pair, Mapping, P], tuple[Mapping, R]],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> R:
        """name, kind: of the stage's record."""
        if self._stopped is not None and (record := kind.restored(self._stopped, name)):
            self.mapping = record.replayed(self.mapping)
        else:
            self.mapping, record = stage(self.pair, self.mapping, *args, **kwargs)
            if isinstance(record, StageRecord) and record.device is None:
                record = replace(record, device=self._device)
        self.records.append(record)
        return record


def run_stages(
    pair: Pair,
    options: Options,
    run: Run,
    given: InitialMap = FROM_HEADERS,
    guides: Guides = NO_GUIDES,
    large: LargePair | None = None,
    checkpoints: Checkpoints | None = None,
) -> tuple[Mapping, Records, Pair]:
    """Return also the pair within the view that its images share.

    large: the images, if `pair` has only coarse copies of them.
    """
    stages = Stages(pair, run, checkpoints)

    start: pose.StartRecord
    if "global" in options.stages and not given.settles_pose:
        start = stages.run("global", pose.GlobalRecord, pose.search, options, given.matrix, run)
    else:
        start = stages.run("start", pose.StartRecord, pose.refine, options, given, run)
    view = stages.run("view", pose.ViewRecord, pose.fix_view).view
    stages.pair = pair if view is None else pair.within(np.array(view))

    guidance = start.pose, given.matrix is not None, guides.landmarks
    fits = [
        stages.run(name, linear.LinearRecord, linear.fit, name, options, *guidance, run)
        for name in options.models
    ]

    choice = stages.run("model", model.ModelRecord, model.choose, options, fits, given, run)
    choice = choice.migrated(options)
    if options.along and options.models:
        stages.run("along", Record, model.correct_across_axis, options, choice)
    guided = None
    if guides.fingerprint is not None and "diffeo" in options.stages:
        guided = stages.run(
            "guides", model.GuidesRecord, model.choose_for_guides, options, choice, guides, run
        )

    if given.field is not None:
        stages.run("initial", initial.InitialFieldRecord, initial.add_field, given.field)
    if "bspline" in options.stages:
        stages.run("bspline", bspline.SplineRecord, bspline.fit, choice.metric, options, run)
    stages.run("rivals", pose.RivalsRecord, pose.find_rivals, options, start.tried, view)
    # Only now, so that a pair that the linear stages refuse gets a single line.
    stages.pair.warn_of_assumptions(guides.sources, stages.mapping.matrix)

    if "diffeo" in options.stages:
        earlier = stages.records.snapshot(stages.mapping)
        inputs = options, choice, guides, guided, large, checkpoints, earlier, run
        solved = stages.run("diffeo", diffeo.DiffeoRecord, diffeo.fit, *inputs)
        if large is not None and tiles.can_refine(large, options, choice, solved, guides, run):
            resumable = checkpoints is not None
            stages.run(
                "tiles", tiles.TilesRecord, tiles.refine, large, options, solved, resumable, run
            )
    stages.pair.release()
    mapping = stages.mapping if large is None else replace(stages.mapping, region=large.region)
    return mapping, stages.records, stages.pair

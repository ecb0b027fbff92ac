"""The CLAIRE paper's synthetic problem, as a whole run with all its files."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from claire_py.diffeo import synthetic
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import hold_bound
from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.pipeline import diffeo_stage, folders, memory
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.judging import judge_of
from claire_py.pipeline.options import Options
from claire_py.pipeline.result import Result, load
from claire_py.pipeline.review import conclude
from claire_py.pipeline.run import Listener, running
from claire_py.pipeline.subject import Subject
from claire_py.transport.mapping import Mapping

_SMALLEST = 8
_BETA = 1e-2


def solve_synthetic(
    size: int,
    *,
    output: str,
    format: str = "nii.gz",
    save: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Listener | None = None,
    **given: Any,
) -> Result:
    with running(None, threads, progress) as run:
        if size < _SMALLEST:
            raise InputError(f"N cannot be {size}; give {_SMALLEST} or more")
        world = run.world
        options = Options.of(
            stages="diffeo",
            metric="ssd",
            **({} if "det_bound" in given else {"beta": _BETA}) | given,
        )
        folder = folders.claim(output, world, format, save, overwrite, resume) or Path()
        memory.require(world, size**3, memory.FILES, f"N = {size}")
        identity = options.decisive() | {"N": size}
        if resume and folders.finished(folder, world, identity):
            return load(folder)
        space = synthetic.cube((size,) * 3, world, diffeo_stage.PRECISIONS[options.precision])
        recipe, planned = diffeo_stage.plan(options, "ssd", space, run)
        checkpoints = Checkpoints(folder, world, identity)
        if resume:
            checkpoints.load()
        run.mention_compiling()
        scene = synthetic.scene(space)
        velocities, record = diffeo_stage.solve(Continuation(scene, recipe), run, checkpoints)
        maps, record["repairs"] = hold_bound(velocities, space.grid, True, record["det_bound"])[:2]
        grid = FileGrid(space.grid.shape, np.eye(4))
        details = {
            "metric": "ssd",
            "options": asdict(options),
            "identity": identity,
            "stages": [record | planned],
        }
        result = Result(Mapping(world, space.grid, np.eye(4), maps), grid, grid, details)
        fixed, moving = (
            image.holding(image.block[0].astype(np.float32, copy=False))
            for image in (scene.fixed, scene.moving)
        )
        del scene, space
        names = ("synthetic reference", "synthetic template")
        judge = judge_of(
            [Subject.of(names[0], fixed, None), Subject.of(names[1], moving, None)], run
        )
        conclude(result, (fixed, moving), names, run, judge, [])
        result.save(folder, format=format, save=save, overwrite=True)
        return result

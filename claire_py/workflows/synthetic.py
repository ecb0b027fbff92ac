"""The CLAIRE paper's synthetic problem, as a whole run with all its files."""

from pathlib import Path

import numpy as np

from claire_py.diffeo import synthetic
from claire_py.diffeo.continuation import Continuation
from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.io.inputs import Inputs
from claire_py.io.staging import require_room
from claire_py.options import Options
from claire_py.pair.judging import judge_of
from claire_py.pair.subject import Subject
from claire_py.results.folders import Folder
from claire_py.results.outputs import FEWER_FILES, Outputs
from claire_py.results.ownership import OF_RESULT
from claire_py.results.result import Result, load
from claire_py.results.review import Original, conclude
from claire_py.results.saving import save_result
from claire_py.runtime import devices, gpu_memory, memory
from claire_py.runtime.calls import require_same_call
from claire_py.runtime.checkpoint import Checkpoints
from claire_py.runtime.run import Listener, running
from claire_py.runtime.warming import mention_compiling
from claire_py.solving.planning import PRECISIONS, keeps_to_cpu, plan_for
from claire_py.stages.diffeo import DiffeoStage
from claire_py.stages.metric import Choice
from claire_py.stages.stage import Job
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
    **given: object,
) -> Result:
    with running(None, threads, progress, workflow=solve_synthetic) as run:
        require_same_call(run.world, "synthetic", locals())
        if size < _SMALLEST:
            raise InputError(f"N cannot be {size}; give {_SMALLEST} or more")
        world = run.world
        options = Options.of(
            stages="diffeo",
            metric="ssd",
            **({} if "det_bound" in given else {"beta": _BETA}) | given,
        )
        outputs = Outputs.of(format, save)
        folder = Folder(Path(output), world, OF_RESULT, Inputs(), overwrite, resume)
        run.at_end.enter_context(folder.claimed(outputs.names, checkpoints=True))
        memory.require(world, size**3, memory.FILES, f"N = {size}")
        identity = options.decisive() | {"N": size}
        if folder.is_complete(identity, outputs.names):
            return load(folder.path)
        whole = size**3, gpu_memory.solver_bytes(options.preconditioner, options.solver)
        devices.choose(
            run, options.device, size**3, lambda: keeps_to_cpu(options, run.world), whole
        )
        world, backend, grid = run.world, run.backend, FileGrid((size,) * 3, np.eye(4))
        require_room(folder.path, outputs.disk_bytes(grid, grid, False), world, FEWER_FILES)
        gpu_memory.require(backend, world, size**3, gpu_memory.FILES, f"N = {size}")
        space = synthetic.cube((size,) * 3, world, PRECISIONS[options.precision], backend)
        choice, checkpoints = Choice(metric="ssd"), Checkpoints(folder.path, world, identity)
        plan = plan_for(options, choice.manner(options), space)
        job = Job(options, run, None, checkpoints, checkpoints.load() if resume else None)
        mention_compiling(run)
        scene, stage = synthetic.scene(space), DiffeoStage("diffeo", job)
        unmoved = Mapping(world, space.grid, np.eye(4), backend=backend)
        solution = stage.solve(Continuation(scene, plan.recipe), unmoved)
        mapping, record = stage.bounded(solution, plan, unmoved, periodic=True)
        job.records += [choice, record]
        originals = [
            Original(name, grid, image.holding(image.block[0].astype(np.float32, copy=False)))
            for name, image in (
                ("synthetic reference", scene.fixed),
                ("synthetic template", scene.moving),
            )
        ]
        del scene, space
        judge = judge_of([Subject.of(one.name, one.image, None, backend) for one in originals], run)
        finished = conclude(mapping, originals, judge, job, identity)
        save_result(finished, folder, outputs)
        return Result(finished.at_home())

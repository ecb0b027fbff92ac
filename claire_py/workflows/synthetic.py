"""The CLAIRE paper's synthetic problem, as a whole run with all its files."""

from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.images.prepared import PreparedImage
from claire_py.io.inputs import Inputs
from claire_py.io.staging import require_room
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline import diffeo
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.libraries import PRECISIONS, keeps_to_cpu
from claire_py.pipeline.model import ModelRecord
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.planning import plan_for
from claire_py.pipeline.records import Records
from claire_py.pipeline.schedules import usual_model
from claire_py.pipeline.warming import mention_compiling
from claire_py.results.folders import Folder
from claire_py.results.outputs import FEWER_FILES, Outputs
from claire_py.results.ownership import OF_RESULT
from claire_py.results.result import Result, load
from claire_py.results.review import InputImage, conclude
from claire_py.results.saving import save_result
from claire_py.runtime import devices, gpu_memory, memory
from claire_py.runtime.run import Listener, called
from claire_py.solver import synthetic
from claire_py.solver.continuation import Continuation
from claire_py.solver.memory import footprint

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
    with called(solve_synthetic, locals()) as run:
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
        whole = size**3, footprint(options).gpu
        devices.choose(
            run, options.device, size**3, lambda: keeps_to_cpu(options, run.world), whole
        )
        world, backend, grid = run.world, run.backend, FileGrid((size,) * 3, np.eye(4))
        require_room(folder.path, outputs.disk_bytes(grid, grid, False), world, FEWER_FILES)
        gpu_memory.require(backend, world, size**3, gpu_memory.FILES, f"N = {size}")
        space = synthetic.cube((size,) * 3, world, PRECISIONS[options.precision], backend)
        choice = ModelRecord("ssd", usual_model("ssd", options))
        plan = plan_for(options, choice, space)
        checkpoints = Checkpoints(folder.path, world, identity, resume)
        mention_compiling(run)
        images = synthetic.images(plan.space)
        unmoved = Mapping(world, space.grid, np.eye(4), (), backend)
        solution = diffeo.solve_with_checkpoints(
            Continuation(images, plan.schedule), checkpoints, Records().snapshot(unmoved), run
        )
        mapping, record = diffeo.bounded(solution, plan, unmoved, periodic=True)
        checkpoints.settle()
        originals = [
            InputImage(name, grid, image.holding(image.local[0].astype(np.float32, copy=False)))
            for name, image in (
                ("synthetic reference", images.terms[0].fixed),
                ("synthetic template", images.terms[0].moving),
            )
        ]
        del images, space, plan
        fixed, moving = (PreparedImage.of(one.name, one.image, None, backend) for one in originals)
        pair = PreparedPair(fixed, moving, run)
        finished = conclude(
            mapping, Records([choice, record]), originals, pair, options, identity, run
        )
        save_result(finished, folder, outputs)
        return Result(finished.at_home())

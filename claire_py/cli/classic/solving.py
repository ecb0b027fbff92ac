"""The work of `claire`."""

from typing import Any

import numpy as np

from claire_py.cli.classic import products
from claire_py.cli.classic.files import Files
from claire_py.cli.classic.flags import Arguments, lines_of
from claire_py.cli.classic.translation import recipe_of, scheme_of
from claire_py.cli.exits import say
from claire_py.diffeo import synthetic
from claire_py.diffeo.checks import derivative_errors
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.scene import Scene
from claire_py.diffeo.settings import Monitor
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.staging import Staging, staged
from claire_py.pipeline import memory
from claire_py.pipeline.run import Run, resources
from claire_py.transport.flow import Flow

_EXTENSIONS = {"nifti": ".nii.gz", "netcdf": ".nc", "hdf5": ".hdf5"}
_IMAGES = (
    "velocity",
    "velnorm",
    "deftemplate",
    "template",
    "reference",
    "residual",
    "invresidual",
    "iterates",
    "timeseries",
    "checkpoints",
)
_TRENDS = {
    "distance-measure": ("mismatch", "logdistance"),
    "regularization": ("penalty", "logconvergence"),
    "objective": ("objective", "logconvergence"),
    "gradnorm": ("gradient", "loggradient"),
}


def work(arguments: Arguments, staging: Staging, run: Run) -> None:
    files = Files(staging, arguments["x"], _EXTENSIONS[arguments["format"]])
    wanted = [
        name
        for name in arguments.given
        if name in _IMAGES + products.MAP_FLAGS or name.startswith("log")
    ]
    if wanted and files.prefix is None:
        raise InputError(f"-{wanted[0]} has no place to write; give -x PREFIX")
    raw = _images(arguments, files)
    scene, start = _scene(arguments, files, *raw), files.read_velocity(arguments)
    recipe = recipe_of(arguments, scene.space.grid.shape, run)
    features = (recipe.settings.optimizer, recipe.settings.preconditioner, recipe.settings.method)
    memory.require(
        run.world,
        scene.space.grid.size,
        memory.solver_bytes("other", "single", *features),
        "the solve",
    )
    solver = Continuation(scene, recipe)
    if start is not None:
        solver.start_from(files.volume(start))
    watcher = _Watcher(arguments, files, solver, run)
    velocity = solver.run(watcher)[0].block
    history = solver.state.history
    final = next((level for level in history[::-1] if level.get("accepted")), history[-1])
    say(f"relative mismatch {final['relative_mismatch']:.6e}")
    say(
        f"beta {final['beta']:.6e}, {sum(level['steps'] for level in history)} Newton steps, "
        f"{sum(level['products'] for level in history)} Hessian products"
    )
    if not final.get("accepted", True):
        run.warn(
            f"det lies in [{final['det_min']:.3g}, {final['det_max']:.3g}], outside -jbound; "
            "raise -beta"
        )
    flow = Flow(scene.space, solver.point, recipe.scheme)
    products.write_maps(
        files, arguments, flow, velocity, bool(arguments["detdefgrad"] and arguments["invdefgrad"])
    )
    _write_images(arguments, files, scene, flow, raw)
    if arguments["velnorm"]:
        files.write("velocity-field-norm", np.linalg.norm(velocity * files.lengths, axis=0))
    _write_logs(arguments, files, history, watcher.determinants, run)
    if arguments["train"] == "binary" and files.prefix is not None:
        files.write_log(
            "parameter-continuation-estimated-beta.log", [f"{final['beta']:.6e}"], append=True
        )


def _images(arguments: Arguments, files: Files) -> tuple[Array, Array]:
    """Return the reference and the template, each with a leading axis of components."""
    if arguments["synthetic"] is not None:
        files.use_cube(arguments["nx"])
        number = (
            synthetic.SOLENOIDAL if arguments["regnorm"] == "h1s-stokes" else arguments["synthetic"]
        )
        scene, count = (
            synthetic.scene(files.space, number, scheme_of(arguments)),
            arguments["nc"] or 1,
        )
        fixed, moving = scene.fixed.block[0], scene.moving.block[0]
        return tuple(np.array([x, 1 - x] if count == 2 else [x] * count) for x in (fixed, moving))  # type: ignore[return-value]
    fixed, moving = (
        arguments[f"{name}c"]
        or (lines_of(arguments[f"{name}f"]) if arguments[f"{name}f"] else [arguments[name]])
        for name in ("mr", "mt")
    )
    if not (fixed and moving and all(fixed) and all(moving)):
        raise InputError("there is nothing to register; give -mr and -mt, or -synthetic")
    if len({len(fixed), len(moving), arguments["nc"] or len(fixed)}) > 1:
        raise InputError(
            "the numbers of components differ; give as many for the reference, the template and -nc"
        )
    images = [np.array([files.read(path) for path in paths]) for paths in (fixed, moving)]
    for path, image in zip([*fixed, *moving], [*images[0], *images[1]], strict=True):
        if not np.ptp(files.volume(image).range()):
            raise InputError(
                f"{path} is constant, so there is nothing to align; check that it is the right file"
            )
    return images[0], images[1]


def _scene(arguments: Arguments, files: Files, fixed: Array, moving: Array) -> Scene:
    def rescaled(image: Array) -> Array:
        low, high = files.volume(image).range()
        return (
            image
            if arguments["disablerescaling"]
            else (image - low) / (high if high > 0 else high - low)
        )

    weights = arguments["objwts"] or ()
    if len(weights) not in (0, len(fixed)):
        raise InputError(
            f"-objwts has {len(weights)} weights; give one for each of the {len(fixed)} components"
        )
    mask = files.volume(files.read(arguments["mask"])) if arguments["mask"] else None
    if mask is not None and not mask.range()[1] > 0:
        raise InputError(
            f"the mask {arguments['mask']} is empty; give one that is positive over the anatomy"
        )
    images = (
        files.volume(np.array([rescaled(part) for part in image])) for image in (fixed, moving)
    )
    return Scene(
        files.space, files.space.grid, next(images), next(images), mask, None, True, weights
    )


class _Watcher:
    """Does what the flags ask for at each Newton step."""

    def __init__(self, arguments: Arguments, files: Files, solver: Continuation, run: Run) -> None:
        self.arguments, self.files, self.solver, self.run = arguments, files, solver, run
        self.count, self.determinants = 0, list[str]()

    def __call__(self, monitor: Monitor) -> None:
        arguments, solver, now = self.arguments, self.solver, self.solver.state.spent
        text = (
            f"beta {now['beta']:.2e} step {now['steps']}: mismatch {now['relative_mismatch']:.6e}"
        )
        text += f", gradient {monitor.relative_gradient:.6e}"
        if arguments["verbosity"] or arguments["debug"] or arguments["monitorpcsolver"]:
            text += f", objective {monitor.objectives[-1]:.6e}"
            text += f", {now['products']} products, {now['coarse_products']} coarse"
        self.run.tell("claire", text)
        space = solver.scene.space
        if self.count == 0 and any([arguments["derivativecheck"], arguments["checksymmetry"]]):
            checked = solver.scene.problem(
                solver.recipe, solver.state.queue[0], solver.space, solver.point
            )
            for name, error in derivative_errors(checked, solver.point).items():
                say(f"relative error of the {name}: {error:.3e}")
        if any([arguments["logjacobian"], arguments["iterates"], arguments["checkpoints"]]):
            self._write(
                Flow(space, point := space.adopt(solver.point, solver.space), solver.recipe.scheme),
                point,
            )
        self.count += 1

    def _write(self, flow: Flow, point: Array) -> None:
        arguments, space = self.arguments, flow.space
        if arguments["logjacobian"]:
            det = self.files.volume(products.determinant(flow))
            (low, high), mean = (
                det.range(),
                space.world.sum(float(det.block.sum(dtype=float))) / space.grid.size,
            )
            self.determinants.append(f"{self.count} {low:.6e} {mean:.6e} {high:.6e}")
        with staged(space.world) as staging:  # These must appear now, not when the run ends.
            files = self.files.staged_by(staging)
            if arguments["checkpoints"]:
                files.write_vector("velocity-field-checkpoint", space.velocity(point))
            if arguments["iterates"]:
                files.write_vector(f"velocity-field-i={self.count:03d}", space.velocity(point))
                files.write_components(
                    f"deformed-template-image-i={self.count:03d}",
                    flow.carry(self.solver.scene.moving.block),
                )


def _write_images(
    arguments: Arguments, files: Files, scene: Scene, flow: Flow, raw: tuple[Array, Array]
) -> None:
    fixed, moving = scene.fixed.block, scene.moving.block
    for name, image in zip(("reference", "template"), raw, strict=True):
        if arguments[name]:
            files.write_components(f"{name}-image", image)
    if arguments["timeseries"]:
        products.write_path(files, flow, moving)
    warped = flow.carry(moving)
    for name, flag in (("residual", "residual"), ("inv-residual", "invresidual")):
        for time, image in enumerate((moving, warped)) if arguments[flag] else ():
            difference = np.abs(fixed - image)
            files.write_components(
                f"{name}-t={time}", difference if flag == "residual" else 1 - difference
            )
    if not arguments["deftemplate"]:
        return
    if arguments["probmaps"]:
        warped = warped.clip(0, 1)
        warped /= np.maximum(warped.sum(0), 1)
        files.write("background-image", 1 - warped.sum(0))
    else:
        for part, original in zip(warped, raw[1], strict=True):
            low, high = files.volume(original).range()
            part[...] = low + (high - low) * synthetic.stretched(files.volume(part)).block
    files.write_components("deformed-template-image", warped)


def _write_logs(
    arguments: Arguments,
    files: Files,
    history: list[dict[str, Any]],
    determinants: list[str],
    run: Run,
) -> None:
    for name, (key, flag) in _TRENDS.items():
        if any([arguments[flag], arguments["logconvergence"]]):
            values = [value for level in history for value in level[key]]
            files.write_log(
                f"claire-{name}-trend.log", [f"{i} {value:.6e}" for i, value in enumerate(values)]
            )
    if arguments["logkrylovres"]:
        solves = [solve for level in history for solve in level["krylov_residuals"]]
        files.write_log(
            "claire-krylov-method-residual.log",
            [f"{i} {r:.6e}" for solve in solves for i, r in enumerate([1.0, *solve])],
        )
    if arguments["logworkload"]:
        used = resources(run.world, run.seconds)
        counts = {
            key: sum(level[key] for level in history)
            for key in ("steps", "objectives", "gradients", "products", "coarse_products")
        }
        figures = counts | {
            key: used[key] for key in ("seconds", "peak_memory_bytes", "ranks", "threads")
        }
        figures |= {
            f"seconds_in_{name.strip('_')}": seconds
            for name, seconds in used["kernel_seconds"].items()
        }
        files.write_log(
            "registration-performance.log", [f"{name} {value:g}" for name, value in figures.items()]
        )
    if arguments["logjacobian"]:
        files.write_log("registration-performance-detdefgrad.log", determinants)

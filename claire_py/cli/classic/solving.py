"""From the flags of `claire` to a registration on the cube, and from that to its files."""

from contextlib import ExitStack
from dataclasses import replace

from claire_py.cli.classic import outputs
from claire_py.cli.classic.claire import ClaireFlags
from claire_py.cli.classic.files import Files, velocity_paths
from claire_py.cli.classic.flags import lines_of
from claire_py.cli.classic.logs import write_logs
from claire_py.cli.classic.translation import schedule_of, scheme_of
from claire_py.cli.exits import say
from claire_py.errors import InputError
from claire_py.io.staging import Staging, staged
from claire_py.runtime.run import Run
from claire_py.solver.history import LevelRecord, Solution, summed
from claire_py.workflows.cube import registration
from claire_py.workflows.cube.cube import Cube
from claire_py.workflows.cube.images import figures
from claire_py.workflows.cube.registration import CubeImages, CubeRegistration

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


def work(flags: ClaireFlags, staging: Staging, run: Run) -> None:
    files = Files.checked(staging, run.at_end, flags.x, _EXTENSIONS[flags.format])
    wanted = [n for n in flags.given if n in _IMAGES + outputs.MAP_FLAGS or n.startswith("log")]
    if wanted and files.prefix is None:
        raise InputError(f"-{wanted[0]} has no place to write; give -x PREFIX")
    images = _images(flags, files.cube)
    problem = _registration(flags, files.cube, images, run)
    watcher = _Watcher(flags, files, problem, run)
    solution = problem.solve(run, watcher)
    _say_outcome(solution, run)
    _write_images(flags, files, problem, images)
    write_logs(flags, files, solution.levels, run)
    if flags.logjacobian:
        files.write_log("registration-performance-detdefgrad.log", watcher.determinants)
    if flags.train == "binary" and files.prefix is not None:
        beta = f"{solution.final['beta']:.6e}"
        files.write_log("parameter-continuation-estimated-beta.log", [beta], append=True)


def _images(flags: ClaireFlags, cube: Cube) -> CubeImages:
    if flags.synthetic is not None:
        cube.use_shape(flags.nx)
        number = None if flags.regnorm == "h1s-stokes" else flags.synthetic
        return registration.synthetic_images(cube, number, scheme_of(flags), flags.nc or 1)
    fixed = flags.mrc or (lines_of(flags.mrf) if flags.mrf else [flags.mr or ""])
    moving = flags.mtc or (lines_of(flags.mtf) if flags.mtf else [flags.mt or ""])
    if not (fixed and moving and all(fixed) and all(moving)):
        raise InputError("there is nothing to register; give -mr and -mt, or -synthetic")
    if len({len(fixed), len(moving), flags.nc or len(fixed)}) > 1:
        raise InputError(
            "the numbers of components differ; give as many for the reference, the template and -nc"
        )
    return registration.read_images(cube, fixed, moving)


def _registration(flags: ClaireFlags, cube: Cube, images: CubeImages, run: Run) -> CubeRegistration:
    weights, count = flags.objwts or (), len(images[0])
    if len(weights) not in (0, count):
        raise InputError(
            f"-objwts has {len(weights)} weights; give one for each of the {count} components"
        )
    laid = registration.laid_out(cube, images, not flags.disablerescaling, flags.mask, weights)
    start = cube.read_velocity(paths) if (paths := velocity_paths(flags)) else None
    return CubeRegistration(cube, laid, schedule_of(flags, cube.space.grid.shape, run), start)


class _Watcher:
    """Does what the flags ask for at each Newton step."""

    def __init__(
        self, flags: ClaireFlags, files: Files, problem: CubeRegistration, run: Run
    ) -> None:
        self._flags, self._files, self._problem, self._run = flags, files, problem, run
        self._count, self.determinants = 0, list[str]()

    def __call__(self, now: LevelRecord) -> None:
        flags = self._flags
        text = (
            f"beta {now['beta']:.2e} step {now['steps']}: mismatch {now['relative_mismatch']:.6e}"
        )
        text += f", gradient {now['relative_gradient']:.6e}"
        if flags.verbosity or flags.debug or flags.monitorpcsolver:
            text += f", objective {now['objective'][-1]:.6e}"
            text += f", {now['products']} products, {now['coarse_products']} coarse"
        self._run.tell("claire", text)
        if self._count == 0 and any([flags.derivativecheck, flags.checksymmetry]):
            for name, error in self._problem.derivative_errors().items():
                say(f"relative error of the {name}: {error:.3e}")
        if flags.logjacobian or flags.iterates or flags.checkpoints:
            self._write()
        self._count += 1

    def _write(self) -> None:
        flags, flow, count = self._flags, self._problem.flow(), self._count
        if flags.logjacobian:
            det = figures(self._files.cube, flow.determinant())
            self.determinants.append(f"{count} {det.low:.6e} {det.mean:.6e} {det.high:.6e}")
        # These must appear now, not when the run ends.
        with ExitStack() as claims, staged(self._run.world) as staging:
            files = replace(self._files, staging=staging, claims=claims)
            if flags.checkpoints:
                files.write_vector("velocity-field-checkpoint", flow.velocity)
            if flags.iterates:
                files.write_vector(f"velocity-field-i={count:03d}", flow.velocity)
                warped = flow.carried(self._problem.term.moving.local)
                files.write_components(f"deformed-template-image-i={count:03d}", warped)


def _say_outcome(solution: Solution, run: Run) -> None:
    final, levels = solution.final, solution.levels
    say(f"relative mismatch {final['relative_mismatch']:.6e}")
    say(
        f"beta {final['beta']:.6e}, {summed(levels, 'steps')} Newton steps, "
        f"{summed(levels, 'products')} Hessian products"
    )
    if not final.get("accepted", True):
        run.warn(
            f"det lies in [{final['det_min']:.3g}, {final['det_max']:.3g}], outside -jbound; "
            "raise -beta"
        )


def _write_images(
    flags: ClaireFlags, files: Files, problem: CubeRegistration, raw: CubeImages
) -> None:
    flow, moving = problem.flow(), problem.term.moving.local
    outputs.write_maps(files, flags, flow, flags.detdefgrad and flags.invdefgrad)
    if flags.reference:
        files.write_components("reference-image", raw[0])
    if flags.template:
        files.write_components("template-image", raw[1])
    if flags.timeseries:
        outputs.write_path(files, flow, moving)
    if flags.velnorm:
        files.write("velocity-field-norm", flow.speed())
    if not (flags.residual or flags.invresidual or flags.deftemplate):
        return
    warped = flow.carried(moving)
    for name, wanted in (("residual", flags.residual), ("inv-residual", flags.invresidual)):
        for time, image in enumerate((moving, warped)) if wanted else ():
            residual = registration.residual(problem.term, image, inverted=name != "residual")
            files.write_components(f"{name}-t={time}", residual)
    if flags.deftemplate and flags.probmaps:
        warped, background = registration.as_probabilities(warped)
        files.write("background-image", background)
        files.write_components("deformed-template-image", warped)
    elif flags.deftemplate:
        restored = registration.in_range_of(files.cube, warped, raw[1])
        files.write_components("deformed-template-image", restored)

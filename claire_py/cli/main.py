"""The claire-py command. Each subcommand imports what it needs only when it runs."""

import importlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

import claire_py
from claire_py.cli import offered
from claire_py.cli.display import display, fact_lines
from claire_py.cli.exits import run_program, say
from claire_py.options import (
    AXES,
    CHOICES,
    CONVENTIONS,
    FORMATS,
    INTERPOLATIONS,
    OUTPUTS,
    POINT_SPACES,
    STAGES,
    flag,
)

T = TypeVar("T")
Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _choice(name: str, text: str) -> Decorator:
    return click.option(flag(name), type=click.Choice(CHOICES[name]), help=text)


_FOLDER = click.option(
    "-o", "--output", required=True, metavar="DIR", help="Folder for the result."
)
_THREADS = click.option(
    "--threads", type=int, help="Threads on each rank. Default: the cores, shared among ranks."
)
_CHANNEL = click.option(
    "--channel",
    type=int,
    metavar="N",
    help="The channel to align by, from 0, if there are several.",
)
_POINTS_IN = click.option(
    "--points-in",
    type=click.Choice(POINT_SPACES),
    help="What the numbers are, in a table that does not say.",
)
_MEMORY = click.option(
    "--memory", metavar="SIZE", help="The most for each rank, as in 4G. Default: what there is."
)
_FILL = click.option(
    "--fill", type=float, metavar="VALUE", help="Beyond the image. Default: its own background."
)
_DEVICE = _choice("device", "Default: auto, which takes a GPU unless the images are small.")
_OPTIMIZER = _choice(
    "optimizer", "Default: auto, which is TAO on ranks or if PETSC_OPTIONS is set."
)
_RUNNING = _together(
    _THREADS,
    click.option("--overwrite", is_flag=True, help="Replace an earlier output."),
    click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
)
_SOLVING = _together(
    click.option("--beta", type=float, help="Continue down to this regularisation weight."),
    click.option(
        "--det-bound",
        type=float,
        metavar="D",
        help="Keep det J of the diffeo stage within [D, 1/D].",
    ),
    _OPTIMIZER,
    _choice("fft", "Default: auto, which is mpi4py-fft on ranks if it is about as fast."),
    _choice("precision", "Of the diffeo stage. Default: single."),
    _choice("model", "Regulariser. Default: h1-div for ssd, yielding for lncc, else elastic."),
    click.option(
        "--beta-div", type=float, help="Weight of h1-div on the divergence. Default: 1e-4."
    ),
    _choice("solver", "Default: gauss-newton."),
    _choice("preconditioner", "Default: auto, which is two-level where that is faster."),
    click.option(
        "--continuation", metavar="LIST", help="Of beta,grid,scale, or none. Default: beta,grid."
    ),
    click.option(
        "--shrink", type=int, metavar="N", help="End the solve on a grid N times coarser."
    ),
    click.option(
        "--lean", is_flag=True, help="Use the least memory. Chosen by itself when needed."
    ),
    click.option("--format", type=click.Choice(FORMATS), help="Of the images. Default: nii.gz."),
    click.option(
        "--save",
        metavar="LIST",
        help=f"Of {', '.join(OUTPUTS)} (the default), confidence, velocity, fsl.",
    ),
    click.option(
        "--resume", is_flag=True, help="Go on from the folder's checkpoint, if there is one."
    ),
)


def _call(workflow: Callable[..., T], *arguments: object, **options: object) -> T:
    """Options have the names of the workflow's arguments. Those not given keep its defaults."""
    return workflow(
        *arguments, **{key: value for key, value in options.items() if value is not None}
    )


def _solve(
    workflow: Callable[..., "claire_py.Result"],
    *arguments: object,
    output: str,
    quiet: bool,
    **options: object,
) -> None:
    with display(quiet) as listener:
        result = _call(workflow, *arguments, output=output, progress=listener, **options)
    if not quiet:
        _conclude(result.report["verdict"], output)


def _conclude(verdict: str, output: str) -> None:
    page = Path(output) / "report.html"
    say(f"{verdict[0].upper()}{verdict[1:]}. See {page if page.exists() else page.parent}")


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
)
@click.version_option(claire_py.__version__, prog_name="claire-py")
@click.pass_context
def commands(context: click.Context) -> None:
    """Register 2D and 3D images with a smooth, invertible map. Also runs under mpiexec."""
    if context.invoked_subcommand is None:
        say(context.get_help())
    elif "--help" not in sys.argv and "-h" not in sys.argv:
        options = commands.commands[context.invoked_subcommand].params
        offered.flags.update(name for option in options for name in option.opts)
        _import_nibabel_alone()


def _import_nibabel_alone() -> None:
    """It would import pydicom, which takes as long as NumPy and is seldom needed."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        importlib.import_module("nibabel")
        del sys.modules["pydicom"]


@commands.command()
@click.argument("fixed")
@click.argument("moving")
@_FOLDER
@click.option(
    "--stages", metavar="LIST", help=f"Of {', '.join(STAGES)}. Default: global,affine,diffeo."
)
@_choice("metric", "Default: auto, by whether the contrasts match.")
@_choice("preset", "Trades time for accuracy.")
@_CHANNEL
@click.option("--fixed-mask", metavar="FILE", help="Compare only where this is not zero.")
@click.option("--moving-mask", metavar="FILE", help="The same, in the moving image's space.")
@click.option(
    "--initial",
    metavar="FILE_OR_DIR",
    help="Another tool's transform, an ITK field, or a result.",
)
@click.option(
    "--initial-format",
    type=click.Choice(CONVENTIONS),
    help="Whose bare matrix it is. Default: fsl.",
)
@click.option(
    "--also", nargs=2, multiple=True, metavar="FIXED2 MOVING2", help="A further pair. Repeatable."
)
@click.option("--guide-labels", nargs=2, metavar="FIXED MOVING", help="Label maps to match too.")
@click.option(
    "--landmarks", nargs=2, metavar="FIXED MOVING", help="Point tables that pose and pull the map."
)
@_POINTS_IN
@click.option(
    "--weights", metavar="LIST", help="Of the images, each --also, the labels and the landmarks."
)
@click.option("--along", type=click.Choice(AXES), help="Deform along this axis of MOVING only.")
@click.option("--mirror", is_flag=True, help="Let the search reflect the moving image.")
@click.option(
    "--certify",
    is_flag=True,
    help="Bound all poses, for minutes. It can close in 2D; in 3D only for an exact match.",
)
@_choice("certify_method", "Implies --certify. Default: cells.")
@_choice("spline_preconditioner", "Of the bspline stage. Default: lumped, the quicker.")
@_FILL
@click.option("--strict", is_flag=True, help="Exit with status 3 unless it looks aligned.")
@_DEVICE
@_SOLVING
@_MEMORY
@_RUNNING
def register(fixed: str, moving: str, output: str, quiet: bool, **options: object) -> None:
    """Find the map that aligns MOVING with FIXED."""
    _solve(claire_py.register, fixed, moving, output=output, quiet=quiet, **options)


@commands.command()
@click.argument("map")
@click.argument("input")
@click.option(
    "-o", "--output", required=True, metavar="OUTPUT", help="Its ending gives the format."
)
@click.option("--then", metavar="MAP", multiple=True, help="Go on through this map. Repeatable.")
@click.option("--like", metavar="IMAGE", help="The output's grid. Default: the last fixed one.")
@click.option(
    "--interpolation",
    type=click.Choice(INTERPOLATIONS),
    help="Default: linear, or nearest with --labels. Onto a coarser grid, use area.",
)
@click.option("--labels", is_flag=True, help="Keep values and type exactly.")
@_FILL
@click.option("--inverse", is_flag=True, help="Carry from fixed to moving space.")
@_POINTS_IN
@_DEVICE
@_MEMORY
@click.option("--resume", is_flag=True, help="Go on with the chunks that a killed run wrote.")
@_RUNNING
def apply(quiet: bool, **options: object) -> None:
    """Carry an image, points, a surface, a neuron or tracts from moving to fixed space.

    MAP is a result, a transform file or an ITK displacement field. inverse:MAP takes it backwards.
    A bare matrix is FSL's, unless it is given as greedy:MAP, niftyreg:MAP, afni:MAP or itk:MAP.
    """
    with display(quiet) as listener:
        _call(claire_py.apply, progress=listener, **options)


@commands.command()
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True)
@_FOLDER
@click.option("--rounds", type=int, metavar="N", help="Of registering and averaging. Default: 3.")
@_choice("preset", "Trades time for accuracy.")
@click.option("--resume", is_flag=True, help="Go on from the registrations that the folder keeps.")
@_CHANNEL
@_DEVICE
@_OPTIMIZER
@_RUNNING
def template(images: tuple[str, ...], output: str, quiet: bool, **options: object) -> None:
    """Build the unbiased average of the images, with a result for each."""
    with display(quiet) as listener:
        report = _call(claire_py.template, images, output, progress=listener, **options)
    if not quiet:
        _conclude(report["verdict"], output)


@commands.command()
@click.argument("series")
@_FOLDER
@click.option(
    "--reference", type=int, metavar="N", help="The volume that stays put, from 0. Default: 0."
)
@click.option("--bvecs", metavar="FILE", help="An FSL gradient table to turn with the volumes.")
@_CHANNEL
@_RUNNING
def motion(series: str, quiet: bool, **options: object) -> None:
    """Correct the rigid motion in a 4D series."""
    with display(quiet) as listener:
        _call(claire_py.motion, series, progress=listener, **options)


@commands.command()
@click.argument("result", metavar="MAP")
@click.option(
    "--labels", nargs=2, metavar="FIXED MOVING", help="Label maps: Dice and surface distance."
)
@click.option(
    "--landmarks", nargs=2, metavar="FIXED MOVING", help="Point tables with matching rows."
)
@click.option("--mask", metavar="FILE", help="Take the det J figures where this is not zero.")
@_POINTS_IN
@_THREADS
def evaluate(result: str, **options: object) -> None:
    """Score a result or any tool's ITK displacement field, and print the figures as JSON."""
    with display(quiet=True) as listener:
        say(json.dumps(_call(claire_py.evaluate, result, progress=listener, **options), indent=1))


@commands.command()
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print it for a program.")
@_POINTS_IN
def info(file: str, as_json: bool, **options: object) -> None:
    """Say how an image, a file of points, a transform or a result is read."""
    facts = _call(claire_py.info, file, **options)
    say(json.dumps(facts, indent=1) if as_json else "\n".join(fact_lines(facts)))


@commands.command()
@click.argument("size", metavar="N", type=int)
@_FOLDER
@_DEVICE
@_SOLVING
@_RUNNING
def synthetic(size: int, output: str, quiet: bool, **options: object) -> None:
    """Solve the CLAIRE paper's synthetic problem on N x N x N voxels."""
    from claire_py.workflows.synthetic import solve_synthetic

    _solve(solve_synthetic, size, output=output, quiet=quiet, **options)


@commands.command()
@click.option(
    "-o", "--output", metavar="DIR", help="Default: claire-py-demo, which each run replaces."
)
@_RUNNING
def demo(output: str | None, overwrite: bool, quiet: bool, **options: object) -> None:
    """Register two real brains that come with the package."""
    data = Path(claire_py.__file__).parent / "demo_data"
    images = data / "icbm152.nii.gz", data / "colin27.nii.gz"
    _solve(
        claire_py.register,
        *images,
        output=output or "claire-py-demo",
        overwrite=overwrite or not output,
        quiet=quiet,
        **options,
    )


@commands.command()
def doctor() -> None:
    """Show which MPI, PETSc, FFT and GPU were found, and what to install."""
    from claire_py.cli.doctor import findings

    for topic, finding in findings():
        say(f"{topic:<11}{finding}")


def main() -> None:
    run_program("claire-py", lambda: commands.main(prog_name="claire-py", standalone_mode=False))

"""The claire-py command. Each subcommand imports what it needs only when it runs."""

import importlib
import json
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

import claire_py
from claire_py.cli import offered
from claire_py.cli.display import display, fact_lines
from claire_py.cli.exits import run_program, say
from claire_py.cli.flags import (
    CHANNEL,
    DEVICE,
    DTYPE,
    FILL,
    FOLDER,
    MEMORY,
    OPTIMIZER,
    POINTS_IN,
    REGISTERING,
    RUNNING,
    SAVE,
    SOLVING,
    STAGE_LIST,
    STATED,
    THREADS,
    ZARR_VERSION,
    choice,
)
from claire_py.errors import ClaireError, InputError
from claire_py.options import INTERPOLATIONS

if TYPE_CHECKING:
    from claire_py.results.report.contents import BatchReport

T = TypeVar("T")


def _call(workflow: Callable[..., T], *arguments: object, **options: object) -> T:
    """Options have the names of the workflow's arguments. Those not given keep its defaults."""
    return workflow(
        *arguments, **{key: value for key, value in options.items() if value is not None}
    )


def _shown(workflow: Callable[..., T], *arguments: object, **options: object) -> T:
    """As `_call`, with the progress that --quiet and --verbose ask for."""
    with display(bool(options.pop("quiet")), bool(options.pop("verbose"))) as listener:
        return _call(workflow, *arguments, progress=listener, **options)


def _solve(workflow: Callable[..., "claire_py.Result"], *images: object, **options: object) -> None:
    _conclude(_shown(workflow, *images, **options).report["verdict"], options)


def _end_batch(report: "BatchReport", options: Mapping[str, object]) -> None:
    """The others have their results, but a script must learn that some pair has none."""
    _conclude(report["verdict"], options)
    share = set(report["share"])
    if statuses := [
        s for row in report["pairs"] if row["name"] in share and (s := row.get("status"))
    ]:
        raise (ClaireError if 1 in statuses else InputError)(
            f"{len(statuses)} of the {len(share)} pairs could not be registered; "
            "mend what summary.csv says of them, and go on with --resume"
        )


def _conclude(verdict: str, options: Mapping[str, object]) -> None:
    page = Path(str(options["output"])) / "report.html"
    if not options["quiet"]:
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
@FOLDER
@REGISTERING
@RUNNING
def register(fixed: str, moving: str, **options: object) -> None:
    """Find the map that aligns MOVING with FIXED."""
    _solve(claire_py.register, fixed, moving, **options)


@commands.command()
@click.argument("table", metavar="TABLE.csv")
@FOLDER
@REGISTERING
@RUNNING
def batch(**options: object) -> None:
    """Register each pair of a table, into DIR/NAME.

    Its columns are name, fixed, moving, and at will any option of register. The options given
    here serve the rows that have none. Threads, ranks, GPUs and a SLURM array share the pairs.
    """
    _end_batch(_shown(claire_py.batch, **options), options)


@commands.command()
@click.argument("bids_dir")
@click.argument("output", metavar="OUT_DIR")
@click.option("--template", required=True, metavar="IMAGE", help="The fixed image.")
@click.option("--space", required=True, metavar="NAME", help="Its name in TemplateFlow.")
@REGISTERING
@RUNNING
def bids(**options: object) -> None:
    """Register a BIDS data set's T1 images, and write derivatives that fMRIPrep takes."""
    _end_batch(_shown(claire_py.bids, **options), options)


@commands.command()
@click.argument("target")
@click.option(
    "--atlas",
    "atlases",
    nargs=2,
    multiple=True,
    required=True,
    metavar="IMAGE LABELS",
    help="An image and its label map. Repeatable.",
)
@FOLDER
@REGISTERING
@RUNNING
def label(**options: object) -> None:
    """Register atlases to TARGET, fuse their labels, and measure each region.

    TARGET is the fixed image, and each atlas a moving one.
    """
    _conclude(_shown(claire_py.label, **options)["verdict"], options)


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
@FILL
@DTYPE
@STATED
@ZARR_VERSION
@click.option("--inverse", is_flag=True, help="Carry from fixed to moving space.")
@POINTS_IN
@DEVICE
@MEMORY
@click.option("--resume", is_flag=True, help="Go on with the chunks that a killed run wrote.")
@RUNNING
def apply(**options: object) -> None:
    """Carry an image, points, a surface, a neuron or tracts from moving to fixed space.

    MAP is a result, a transform file or an ITK displacement field. inverse:MAP takes it backwards.
    A bare matrix is FSL's, unless it is given as greedy:MAP, niftyreg:MAP, afni:MAP or itk:MAP.
    """
    _shown(claire_py.apply, **options)


@commands.command()
@click.argument("map")
@click.option("--then", metavar="MAP", multiple=True, help="Go on through this map. Repeatable.")
@click.option(
    "-o", "--output", required=True, metavar="FIELD", help="As .h5, it is an ITK composite."
)
@click.option("--like", metavar="IMAGE", help="The field's grid. Default: the last fixed one.")
@click.option("--inverse", is_flag=True, help="Go through all the maps backwards.")
@MEMORY
@RUNNING
def compose(**options: object) -> None:
    """Write a chain of maps, given as for apply, as one ITK displacement field."""
    _shown(claire_py.compose, **options)


@commands.command()
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True)
@FOLDER
@click.option("--rounds", type=int, metavar="N", help="Of registering and averaging. Default: 3.")
@choice("preset", "Trades time for accuracy.")
@STAGE_LIST
@click.option(
    "--mask", "masks", metavar="FILE", multiple=True, help="Once for each image, in their order."
)
@SAVE
@click.option("--resume", is_flag=True, help="Go on from the registrations that the folder keeps.")
@CHANNEL
@STATED
@DEVICE
@OPTIMIZER
@RUNNING
def template(**options: object) -> None:
    """Build the unbiased average of the images, with a result for each."""
    _conclude(_shown(claire_py.template, **options)["verdict"], options)


@commands.command()
@click.argument("sections", metavar="SECTION...", nargs=-1, required=True)
@FOLDER
@click.option("--thickness", metavar="T", help="From one section to the next, as in 20um.")
@click.option("--volume", metavar="IMAGE", help="An MRI scan or an atlas that holds the shape.")
@CHANNEL
@STATED
@SAVE
@DEVICE
@click.option("--resume", is_flag=True, help="Go on from the registrations that the folder keeps.")
@RUNNING
def stack(**options: object) -> None:
    """Rebuild the volume that the sections were cut from, with a result for each.

    They are taken in the order of the numbers in their names, and missing numbers leave gaps.
    """
    _conclude(_shown(claire_py.stack, **options)["verdict"], options)


@commands.command()
@click.argument("series")
@FOLDER
@click.option("--deform", is_flag=True, help="Deform the frames too, with a result for each.")
@click.option(
    "--reference",
    type=int,
    metavar="N",
    help="The volume that stays put, from 0. Default: 0, or with --deform the mean of all.",
)
@click.option("--bvecs", metavar="FILE", help="An FSL gradient table to turn with the volumes.")
@CHANNEL
@STATED
@click.option("--save", metavar="LIST", help="A frame's files, as for register. Default: result.")
@DEVICE
@click.option("--resume", is_flag=True, help="Go on with the frames that --deform has left.")
@RUNNING
def motion(**options: object) -> None:
    """Correct the motion in a series of volumes or frames: rigidly, or with --deform."""
    _shown(claire_py.motion, **options)


@commands.command()
@click.argument("result", metavar="MAP")
@click.option(
    "--labels", nargs=2, metavar="FIXED MOVING", help="Label maps: Dice and surface distance."
)
@click.option(
    "--landmarks", nargs=2, metavar="FIXED MOVING", help="Point tables with matching rows."
)
@click.option("--mask", metavar="FILE", help="Take the det J figures where this is not zero.")
@POINTS_IN
@THREADS
def evaluate(result: str, **options: object) -> None:
    """Score a result or any tool's ITK displacement field, and print the figures as JSON."""
    with display(quiet=True) as listener:
        say(json.dumps(_call(claire_py.evaluate, result, progress=listener, **options), indent=1))


@commands.command()
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print it for a program.")
@POINTS_IN
@STATED
def info(file: str, as_json: bool, **options: object) -> None:
    """Say how an image, a file of points, a transform or a result is read."""
    facts = _call(claire_py.info, file, **options)
    say(json.dumps(facts, indent=1) if as_json else "\n".join(fact_lines(facts)))


@commands.command()
@click.argument("size", metavar="N", type=int)
@FOLDER
@DEVICE
@SOLVING
@RUNNING
def synthetic(size: int, **options: object) -> None:
    """Solve the CLAIRE paper's synthetic problem on N x N x N voxels."""
    from claire_py.workflows.synthetic import solve_synthetic

    _solve(solve_synthetic, size, **options)


@commands.command()
@click.option(
    "-o", "--output", metavar="DIR", help="Default: claire-py-demo, which each run replaces."
)
@RUNNING
def demo(output: str | None, overwrite: bool, **options: object) -> None:
    """Register two real brains that come with the package."""
    data = Path(claire_py.__file__).parent / "demo_data"
    images = data / "icbm152.nii.gz", data / "colin27.nii.gz"
    _solve(
        claire_py.register,
        *images,
        output=output or "claire-py-demo",
        overwrite=overwrite or not output,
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

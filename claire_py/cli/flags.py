"""The options that several commands share."""

from collections.abc import Callable

import click

from claire_py.options import (
    AXES,
    CHOICES,
    CONVENTIONS,
    DTYPES,
    EXTRA_OUTPUTS,
    FORMATS,
    OUTPUTS,
    POINT_SPACES,
    STAGES,
    ZARR_VERSIONS,
    flag,
)

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def choice(name: str, text: str) -> Decorator:
    return click.option(flag(name), type=click.Choice(CHOICES[name]), help=text)


def _stated(side: str, whose: str) -> list[Decorator]:
    texts = {
        "spacing": ("S", f"The voxel size of {whose} along x, y, z, as in 50,40,40um."),
        "orientation": ("CODE", "Where those axes point, as in PIL."),
        "axes": ("AXES", "The file's own order of axes, as in tyx or zcyx."),
    }
    return [
        click.option(flag(side + name), metavar=word, help=text)
        for name, (word, text) in texts.items()
    ]


def _of_each_image(side: str) -> list[Decorator]:
    channel = click.option(f"--{side}-channel", metavar="C", help="As --channel, for that image.")
    return [*_stated(f"{side}_", f"the {side} image"), channel]


FOLDER = click.option("-o", "--output", required=True, metavar="DIR", help="Folder for the result.")
THREADS = click.option(
    "--threads", type=int, help="Threads on each rank. Default: the cores, shared among ranks."
)
CHANNEL = click.option(
    "--channel", metavar="C", help="The one to align by, if there are several: a name, or from 0."
)
STATED = _together(*_stated("", "the image"))
STAGE_LIST = click.option(
    "--stages", metavar="LIST", help=f"Of {', '.join(STAGES)}. Default: global,affine,diffeo."
)
SAVE = click.option(
    "--save",
    metavar="LIST",
    help=f"Of {', '.join(OUTPUTS)} (the default); {', '.join(EXTRA_OUTPUTS)}.",
)
DTYPE = click.option(
    "--dtype", type=click.Choice(DTYPES), help="Of the carried image. Default: float32."
)
ZARR_VERSION = click.option(
    "--zarr-version", type=click.Choice(ZARR_VERSIONS), help="Of OME-Zarr. Fiji needs 0.4."
)
POINTS_IN = click.option(
    "--points-in",
    type=click.Choice(POINT_SPACES),
    help="What the numbers are, in a table that does not say.",
)
MEMORY = click.option(
    "--memory", metavar="SIZE", help="The most for each rank, as in 4G. Default: what there is."
)
FILL = click.option(
    "--fill", type=float, metavar="VALUE", help="Beyond the image. Default: its own background."
)
DEVICE = choice("device", "Default: auto, which takes a GPU unless the images are small.")
OPTIMIZER = choice("optimizer", "Default: auto, which is TAO on ranks or if PETSC_OPTIONS is set.")
RUNNING = _together(
    THREADS,
    click.option("--overwrite", is_flag=True, help="Replace an earlier output."),
    click.option("--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option(
        "--verbose", is_flag=True, help="On a terminal, print every line as a log has it."
    ),
)
SOLVING = _together(
    click.option("--beta", type=float, help="Continue down to this regularisation weight."),
    click.option(
        "--det-bound",
        type=float,
        metavar="D",
        help="Keep det J of the diffeo stage within [D, 1/D].",
    ),
    OPTIMIZER,
    choice("fft", "Default: auto, which is mpi4py-fft on ranks if it is about as fast."),
    choice("precision", "Of the diffeo stage. Default: single."),
    choice("model", "Regulariser. Default: h1-div for ssd, yielding for lncc, else elastic."),
    click.option(
        "--beta-div", type=float, help="Weight of h1-div on the divergence. Default: 1e-4."
    ),
    choice("solver", "Default: gauss-newton."),
    choice("preconditioner", "Default: auto, which is two-level where that is faster."),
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
    SAVE,
    click.option(
        "--resume", is_flag=True, help="Go on from the folder's checkpoint, if there is one."
    ),
)
REGISTERING = _together(
    STAGE_LIST,
    choice("metric", "Default: auto, by whether the contrasts match."),
    choice("preset", "Trades time for accuracy."),
    CHANNEL,
    *_of_each_image("fixed"),
    *_of_each_image("moving"),
    click.option("--fixed-mask", metavar="FILE", help="Compare only where this is not zero."),
    click.option("--moving-mask", metavar="FILE", help="The same, in the moving image's space."),
    click.option(
        "--initial",
        metavar="FILE_OR_DIR",
        help="Another tool's transform, an ITK field, or a result.",
    ),
    click.option(
        "--initial-format",
        type=click.Choice(CONVENTIONS),
        help="Whose bare matrix it is. Default: fsl.",
    ),
    click.option(
        "--also",
        nargs=2,
        multiple=True,
        metavar="FIXED2 MOVING2",
        help="A further pair. Repeatable.",
    ),
    click.option(
        "--guide-labels", nargs=2, metavar="FIXED MOVING", help="Label maps to match too."
    ),
    click.option(
        "--landmarks",
        nargs=2,
        metavar="FIXED MOVING",
        help="Point tables that pose and pull the map.",
    ),
    POINTS_IN,
    click.option(
        "--weights",
        metavar="LIST",
        help="Of the images, each --also, the labels and the landmarks.",
    ),
    click.option("--along", type=click.Choice(AXES), help="Deform along this axis of MOVING only."),
    click.option("--mirror", is_flag=True, help="Let the search reflect the moving image."),
    click.option(
        "--certify",
        is_flag=True,
        help="Bound all poses, for minutes. It can close in 2D; in 3D only for an exact match.",
    ),
    choice("certify_method", "Implies --certify. Default: cells."),
    choice("spline_preconditioner", "Of the bspline stage. Default: lumped, the quicker."),
    FILL,
    DTYPE,
    click.option("--strict", is_flag=True, help="Exit with status 3 unless it looks aligned."),
    ZARR_VERSION,
    DEVICE,
    SOLVING,
    MEMORY,
)

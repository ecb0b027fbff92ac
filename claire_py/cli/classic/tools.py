"""`clairetools` and its flags."""

import math

from claire_py.cli.classic.flags import (
    between,
    joined,
    one_of,
    optional,
    several,
    switch,
    whole,
)
from claire_py.cli.classic.program import start
from claire_py.cli.classic.shared import POSITIVE, SIZE, WIDTHS, SharedFlags

_ANY = between(-math.inf)


class ToolFlags(SharedFlags):
    ifile = optional("input image", str)
    ifilevec = several("input probability maps")
    iref = optional("reference image", str)
    mr = optional("reference image", str)
    mt = optional("template image", str)
    xfile = optional("output image", str)
    usenc = switch("write netCDF")
    deformimage = switch("carry -ifile by the velocity")
    tlabelmap = switch("carry a label map")
    tprobmap = switch("carry the probability maps")
    computeravensmap = switch("carry labels and keep their mass")
    labels = optional("labels, joined by commas", joined(whole(-math.inf), ","))
    saveprob = switch("also write each label's probability")
    r2t = switch("carry from the reference to the template")
    invdetdefgrad = switch("write the reciprocal of det")
    resample = switch("resample -ifile or the velocity")
    scale = optional("factor on the size", POSITIVE)
    nxnew = optional("new size", SIZE)
    smooth = optional("smooth -ifile by these widths", WIDTHS)
    convert = optional("2nii or 2nc", one_of("2nii", "2nc"))
    residual = switch("write 1 - |difference| of -mr and -mt")
    error = switch("print the norms of their difference")
    analyze = switch("print figures of -ifile")
    dice = switch("print the overlap of -ifile with -iref")
    csynvel = switch("write a synthetic velocity")
    shift = optional("add this to -ifile", _ANY)
    valuescale = optional("then multiply by this", _ANY)
    norm = switch("then stretch to [0, 1]")
    clip = switch("or cut negative values")


def main() -> None:
    start("clairetools", "ACTION [flags]", ToolFlags, "claire_py.cli.classic.actions")

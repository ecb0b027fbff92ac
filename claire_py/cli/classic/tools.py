"""`clairetools` and its flags."""

import math

from claire_py.cli.classic.flags import (
    POSITIVE,
    SHARED,
    SIZE,
    WIDTHS,
    Flag,
    between,
    joined,
    one_of,
)
from claire_py.cli.classic.program import start

_ANY = between(-math.inf)

FLAGS = SHARED | {
    "ifile": Flag("input image", str),
    "ifilevec": Flag("input probability maps", str, many=True),
    "iref": Flag("reference image", str),
    "mr": Flag("reference image", str),
    "mt": Flag("template image", str),
    "xfile": Flag("output image", str),
    "usenc": Flag("write netCDF"),
    "deformimage": Flag("carry -ifile by the velocity"),
    "tlabelmap": Flag("carry a label map"),
    "tprobmap": Flag("carry the probability maps"),
    "computeravensmap": Flag("carry labels and keep their mass"),
    "labels": Flag("labels, joined by commas", joined(between(-math.inf, kind=int), ",")),
    "saveprob": Flag("also write each label's probability"),
    "r2t": Flag("carry from the reference to the template"),
    "invdetdefgrad": Flag("write the reciprocal of det"),
    "resample": Flag("resample -ifile or the velocity"),
    "scale": Flag("factor on the size", POSITIVE),
    "nxnew": Flag("new size", SIZE),
    "smooth": Flag("smooth -ifile by these widths", WIDTHS),
    "convert": Flag("2nii or 2nc", one_of("2nii", "2nc")),
    "residual": Flag("write 1 - |difference| of -mr and -mt"),
    "error": Flag("print the norms of their difference"),
    "analyze": Flag("print figures of -ifile"),
    "dice": Flag("print the overlap of -ifile with -iref"),
    "csynvel": Flag("write a synthetic velocity"),
    "shift": Flag("add this to -ifile", _ANY),
    "valuescale": Flag("then multiply by this", _ANY),
    "norm": Flag("then stretch to [0, 1]"),
    "clip": Flag("or cut negative values"),
}


def main() -> None:
    start("clairetools", "ACTION [flags]", FLAGS, "claire_py.cli.classic.actions")

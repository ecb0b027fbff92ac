"""The flags that `claire` and `clairetools` both have."""

from claire_py.cli.classic.flags import (
    COUNT,
    Arguments,
    between,
    joined,
    one_of,
    optional,
    switch,
    value,
    whole,
)

POSITIVE = between(1e-30)
SIZE, WIDTHS = joined(whole(4), count=3), joined(between(0), count=3)


class SharedFlags(Arguments):
    v1 = optional("velocity along x1", str)
    v2 = optional("velocity along x2", str)
    v3 = optional("velocity along x3", str)
    x = optional("prefix of the output files", str)
    i = optional("", str, remark="has no effect, as in the C++ program")
    nx = value("size of a synthetic problem", SIZE, SIZE("32"))
    nt = value("time steps", COUNT, 4)
    sigma = value("smoothing, in voxels", WIDTHS, WIDTHS("1"))
    disablesmoothing = switch("no smoothing")
    iporder = value("order of interpolation, 1 or 3", one_of("1", "3"), "3")
    pdesolver = value("sl; others run as sl", one_of("sl", "rk2", "rk2a"), "sl")
    adapttimestep = switch(
        remark="has no effect: semi-Lagrangian transport is stable at any time step"
    )
    cflnumber = optional(
        "", POSITIVE, remark="has no effect: semi-Lagrangian transport is stable at any time step"
    )
    monitorcflnumber = switch("print the CFL number")
    np = optional(
        "", joined(COUNT), remark="has no effect: the ranks are always split as evenly as possible"
    )
    nthreads = optional("threads on each rank; by default, the cores shared among ranks", COUNT)
    verbosity = value("0 to 2", whole(0, 3), 0)
    debug = switch("the most verbose")
    config = optional("a file of more flags", str)
    velocity = switch("write velocity-field-x{1,2,3}")
    timeseries = switch("write the image at each time step")
    deffield = switch("write displacement-field-x{1,2,3}")
    invdeffield = switch("write inverse-displacement-field-x{1,2,3}")
    defmap = switch("write deformation-map-x{1,2,3}")
    defgrad = switch("write deformation-grad-x11 to -x33")
    detdefgrad = switch("write det-deformation-grad")
    detdefgradfromdeffield = switch(
        "take det from the displacement, not from its transport equation"
    )

    def remarks(self) -> list[str]:
        _ = self.config, self.verbosity, self.debug  # These are never in vain.
        solver = ["-pdesolver: transport is always semi-Lagrangian"] * (self.pdesolver != "sl")
        return super().remarks() + solver

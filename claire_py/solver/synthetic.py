"""Problems with a known velocity on the periodic cube (§4.2). Each rank builds its own pencil."""

import numpy as np
from numpy import cos, sin
from numpy.typing import DTypeLike

from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, Shape
from claire_py.kernels.backend import CPU, Backend
from claire_py.runtime.world import World
from claire_py.solver.characteristics import Flow, Scheme
from claire_py.solver.images import ImageTerm, SolverImages

PAPER, SOLENOIDAL = 4, 3


def periodic_space(
    grid: Grid, world: World, dtype: DTypeLike = np.float32, backend: Backend = CPU
) -> Space:
    """Return the space in which every axis is 2π long, as the C++ program has it."""
    return Space(grid, world, 2 * np.pi / np.array(grid.shape), np.dtype(dtype), backend)


def cube(
    shape: Shape, world: World, dtype: DTypeLike = np.float32, backend: Backend = CPU
) -> Space:
    return periodic_space(Grid(shape, np.eye(4)[[2, 1, 0, 3]]), world, dtype, backend)


def coordinates(space: Space) -> tuple[Array, ...]:
    sides = zip(space.layout.box, space.spacing, strict=True)
    lines = ((np.arange(side.start, side.stop) * h).astype(space.dtype) for side, h in sides)
    return tuple(map(space.backend.put, np.ix_(*lines)))


def velocity(space: Space, number: int = PAPER) -> Array:
    """Return one of the C++ program's velocities, in voxels."""
    x, y, z = coordinates(space)
    if number == 1:
        parts = [sin(2 * x) * cos(2 * y) * sin(2 * z)] * 3
    elif number == 2:
        parts = [cos(x) * sin(y), cos(y) * sin(x), cos(x) * sin(z)]
    elif number == SOLENOIDAL:
        parts = [cos(y) * cos(z), sin(z) * sin(x), cos(x) * cos(y)]
    else:
        size = 1.0 if number == PAPER else 0.5
        parts = [size * sin(a) * cos(b) * sin(b) for a, b in ((z, y), (x, z), (y, x))]
    field = space.field(3)
    for component, part, h in zip(field, parts, space.spacing, strict=True):
        component[...] = part / float(h)
    return field


def stretched(image: Volume) -> Volume:
    low, high = image.range()
    return image.holding((image.local - low) / (high - low or 1))


def images(space: Space, number: int = PAPER, scheme: Scheme | None = None) -> SolverImages:
    """The fixed image is the moving one carried by the velocity."""
    x, y, z = coordinates(space)
    moving = Volume(space.grid, space.world, ((sin(x) ** 2 + sin(y) ** 2 + sin(z) ** 2) / 3)[None])
    flow = Flow(space, space.from_velocity(velocity(space, number)), scheme or Scheme())
    fixed = moving.holding(flow.carry(moving.local))
    term = ImageTerm(stretched(fixed), stretched(moving))
    return SolverImages(space, space.grid, (term,), periodic=True)

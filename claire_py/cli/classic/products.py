"""What both programs derive from a velocity."""

import itertools

import numpy as np

from claire_py.cli.classic.files import Files
from claire_py.cli.classic.flags import Arguments
from claire_py.cli.exits import say
from claire_py.geometry import Array
from claire_py.transport.deformation import jacobian_determinant
from claire_py.transport.flow import Flow

MAP_FLAGS = ("deffield", "invdeffield", "defmap", "defgrad", "detdefgrad")


def determinant(flow: Flow, from_displacement: bool = False) -> Array:
    """Return the C++ program's det: the reciprocal of that of x → x + u(x)."""
    space = flow.space
    if from_displacement:
        return 1 / jacobian_determinant(space.halo, space.halo.pad(flow.displacement()), np.eye(3))
    return 1 / flow.carry(np.ones(space.layout.local_shape, space.dtype), conserve=True)


def write_maps(
    files: Files, arguments: Arguments, flow: Flow, velocity: Array, reciprocal: bool
) -> None:
    space = flow.space
    if arguments["monitorcflnumber"]:
        fastest = max(np.abs(files.volume(velocity).range()))
        say(f"CFL number {fastest / flow.scheme.steps:.3g}")
    if arguments["velocity"]:
        files.write_vector("velocity-field", velocity)
    if arguments["detdefgrad"] or reciprocal:
        det = determinant(flow, bool(arguments["detdefgradfromdeffield"]))
        files.write("det-deformation-grad", 1 / det if reciprocal else det)
    if arguments["invdeffield"]:
        files.write_vector("inverse-displacement-field", -flow.displacement(-1))
    if not any([arguments[name] for name in ("deffield", "defmap", "defgrad")]):  # noqa: C419 (consults all)
        return
    shift = flow.displacement()
    if arguments["deffield"]:
        files.write_vector("displacement-field", -shift)
    if arguments["defmap"]:
        files.write_vector("deformation-map", shift + np.mgrid[space.layout.box].astype(np.float32))
    if arguments["defgrad"]:
        scales = np.outer(space.spacing, 1 / space.spacing)
        slopes = np.moveaxis(np.array([space.gradient(part) for part in shift]), (0, 1), (-2, -1))
        gradient = np.linalg.inv((np.eye(3) + slopes * scales).astype(np.float32))
        for i, j in itertools.product(range(3), repeat=2):
            files.write(
                f"deformation-grad-x{i + 1}{j + 1}", np.ascontiguousarray(gradient[..., i, j])
            )


def write_path(files: Files, flow: Flow, images: Array, way: int = 1) -> None:
    halo = flow.space.halo
    for step, state in enumerate(flow.path(halo.pad(images), way, flow.scheme.steps)):
        files.write_components(f"state-variable-j={step:03d}", halo.inner(state))

"""Which of a velocity's products each flag of both programs asks for."""

import itertools

from claire_py.cli.classic.files import Files
from claire_py.cli.classic.shared import SharedFlags
from claire_py.cli.exits import say
from claire_py.geometry import Array
from claire_py.workflows.cube.flow import CubeFlow

MAP_FLAGS = ("deffield", "invdeffield", "defmap", "defgrad", "detdefgrad")


def write_maps(files: Files, flags: SharedFlags, flow: CubeFlow, reciprocal: bool) -> None:
    if flags.monitorcflnumber:
        say(f"CFL number {flow.cfl_number():.3g}")
    if flags.velocity:
        files.write_vector("velocity-field", flow.velocity)
    if flags.detdefgrad or reciprocal:
        det = flow.determinant(flags.detdefgradfromdeffield)
        files.write("det-deformation-grad", 1 / det if reciprocal else det)
    if flags.invdeffield:
        files.write_vector("inverse-displacement-field", flow.displacement(-1))
    if not (flags.deffield or flags.defmap or flags.defgrad):
        return
    displacement = flow.displacement()
    if flags.deffield:
        files.write_vector("displacement-field", displacement)
    if flags.defmap:
        files.write_vector("deformation-map", flow.positions(displacement))
    if flags.defgrad:
        gradient = flow.gradient(displacement)
        for i, j in itertools.product(range(3), repeat=2):
            files.write(f"deformation-grad-x{i + 1}{j + 1}", gradient[i, j])


def write_path(files: Files, flow: CubeFlow, images: Array, way: int = 1) -> None:
    for step, state in enumerate(flow.path(images, way)):
        files.write_components(f"state-variable-j={step:03d}", state)

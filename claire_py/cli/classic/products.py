"""Which of a velocity's products each flag of both programs asks for."""

import itertools

from claire_py.cli.classic.files import Files
from claire_py.cli.classic.shared import SharedFlags
from claire_py.cli.exits import say
from claire_py.geometry import Array
from claire_py.workflows.cube.carrier import Carrier

MAP_FLAGS = ("deffield", "invdeffield", "defmap", "defgrad", "detdefgrad")


def write_maps(files: Files, flags: SharedFlags, carrier: Carrier, reciprocal: bool) -> None:
    if flags.monitorcflnumber:
        say(f"CFL number {carrier.cfl_number():.3g}")
    if flags.velocity:
        files.write_vector("velocity-field", carrier.velocity)
    if flags.detdefgrad or reciprocal:
        det = carrier.determinant(flags.detdefgradfromdeffield)
        files.write("det-deformation-grad", 1 / det if reciprocal else det)
    if flags.invdeffield:
        files.write_vector("inverse-displacement-field", carrier.displacement(-1))
    if not (flags.deffield or flags.defmap or flags.defgrad):
        return
    displacement = carrier.displacement()
    if flags.deffield:
        files.write_vector("displacement-field", displacement)
    if flags.defmap:
        files.write_vector("deformation-map", carrier.positions(displacement))
    if flags.defgrad:
        gradient = carrier.gradient(displacement)
        for i, j in itertools.product(range(3), repeat=2):
            files.write(f"deformation-grad-x{i + 1}{j + 1}", gradient[i, j])


def write_path(files: Files, carrier: Carrier, images: Array, way: int = 1) -> None:
    for step, state in enumerate(carrier.path(images, way)):
        files.write_components(f"state-variable-j={step:03d}", state)

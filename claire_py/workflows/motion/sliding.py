"""Volumes whose motion the lattice cannot follow go to the diffeomorphic solver, as pairs do.

Smooth modes smear out organs that slide along each other, and a heart that beats in a still chest.
"""

from typing import NamedTuple

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, move_points
from claire_py.groupwise.lattice import ControlLattice, along_axes
from claire_py.groupwise.octaves import Octave
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.kernels.backend import Backend
from claire_py.maps.mapping import Mapping, resample
from claire_py.options import Options
from claire_py.pipeline.driver import run_stages
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.pair import PreparedPair
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.dealing import in_waves, lanes_for
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.solver.memory import footprint
from claire_py.workflows.motion.reference import Average, FilmReference, Frame, in_place

_OPTIONS = Options(stages=("diffeo",), optimizer="builtin")
_FEWEST = 200  # Voxels.
_CLEARLY_LESS = 0.45  # Of the squared residual. Bending to the noise leaves 0.6 or more.
_AVERAGED = 12


def lattice_misses(
    source: Source, reference: FilmReference, lattice: ControlLattice, run: Run
) -> bool:
    """Try the solver on the volume that fits worst. Where the maps differ, does it fit better?

    If not, the lattice stays, since its learnt prior is several times as exact for smooth motion.
    """
    members, other, grid = reference.members, reference.worst, lattice.region
    seed = reference.middle(but=other)
    here, there, better = members[seed], members[other], False
    with run.world.together():
        if run.world.leads:
            frames = [Frame.of(source.frame(ALONE, i)) for i in (seed, other)]
            fixed, moving = (prepared(frame, lattice, run.backend) for frame in frames)
            mapping = solved_map(fixed, moving, there.matrix @ np.linalg.inv(here.matrix))
            frames.append(Frame(*through(frames[1], mapping).on_host(), False))
            values, known = np.stack(
                [
                    in_place(frame, placed, lattice, run.backend).on_host()
                    for frame, placed in zip(frames, (here, there, here), strict=True)
                ],
                1,
            )
            ends = [move_points(one.matrix, lattice.moved(one.modes)) for one in (here, there)]
            apart = np.linalg.norm(mapping.move(ends[0]) - ends[1], axis=1) / lattice.unit
            apart = along_axes(apart.reshape(lattice.grid.shape), lattice.weights_at(grid, 1))
            disputed = (apart > 1) & (known.min(0) > 0.99)
            left = ((values[1:, disputed] - values[0, disputed]) ** 2).sum(1)
            better = bool(disputed.sum() > _FEWEST and left[1] < _CLEARLY_LESS * left[0])
    return run.world.broadcast(better)


def solver_lanes(run: Run, voxels: int) -> int:
    """Return how many volumes a rank may solve for at once."""
    need = footprint(_OPTIONS)
    memory.require(ALONE, voxels, need.host, "deforming a volume")
    gpu_memory.require(run.backend, ALONE, voxels, need.gpu, "deforming a volume")
    on_gpu = gpu_memory.most_voxels(run.backend, need.gpu) / voxels / 2
    return int(max(1, min(lanes_for(run.world, need.host * voxels), on_gpu)))


def prepared(frame: Frame, lattice: ControlLattice, backend: Backend) -> PreparedImage:
    values = frame.values if frame.known is None else np.where(frame.known, frame.values, np.nan)
    return PreparedImage.of("a volume", Volume(lattice.region, ALONE, values), None, backend)


def solved_map(fixed: PreparedImage, moving: PreparedImage, matrix: Array) -> Mapping:
    run = Run(ALONE, backend=fixed.image.backend)
    return run_stages(PreparedPair(fixed, moving, run), _OPTIONS, run, InitialMap(matrix))[0]


def through(frame: Frame, mapping: Mapping) -> Octave:
    """Return it on the map's region."""
    warp, values = mapping.on_region(), frame.values
    known = np.ones_like(values) if frame.known is None else frame.known
    both = (Volume(mapping.region, ALONE, one).on(warp.backend) for one in (values, known))
    found = [
        resample(one, warp, *how).local
        for one, how in zip(both, ((3, None), (1, 0.0)), strict=True)
    ]
    return Octave(mapping.region, *found)


class SharpAverage(NamedTuple):
    """average: in the shape of one volume. to_it: the modes from the mean shape to that one."""

    average: Average
    to_it: Array


def sharp_average(
    source: Source, reference: FilmReference, lattice: ControlLattice, run: Run
) -> SharpAverage:
    """It has the shape of the volume that is nearest to the mean, so no map need be inverted."""
    members, seed, grid = reference.members, reference.middle(), lattice.region
    picks = np.unique(np.linspace(0, len(members) - 1, _AVERAGED).round().astype(int))
    numbers, lanes = np.array(list(members))[picks].tolist(), solver_lanes(run, grid.size)
    with run.world.together():
        fixed = prepared(Frame.of(source.frame(ALONE, seed)), lattice, run.backend)

    def aligned(item: tuple[int, Volume]) -> tuple[Array, Array, Array]:
        number, frame = item[0], Frame.of(item[1])
        start = members[number].matrix @ np.linalg.inv(members[seed].matrix)
        mapping = Mapping(ALONE, grid, np.eye(4), backend=run.backend)
        if number != seed:
            mapping = solved_map(fixed, prepared(frame, lattice, run.backend), start)
        values, known = through(frame, mapping).on_host()
        return values * known, known, mapping.move(lattice.points) - lattice.points

    sums = [np.zeros(shape, np.float32) for shape in (grid.shape, grid.shape, lattice.points.shape)]
    parts = in_waves(run.world, aligned, numbers, lambda i: (i, source.frame(ALONE, i)), lanes)
    for count, part in enumerate(parts, 1):
        for total, one in zip(sums, part, strict=True):
            total += one
        run.tell("average", f"{count} of {len(numbers)} volumes, by the diffeomorphic solver")
    back = lattice.to_modes(lattice.from_world(-sums[2] / len(numbers)))
    return SharpAverage(Average(sums[0], sums[1]), back)

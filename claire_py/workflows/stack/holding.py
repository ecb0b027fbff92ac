"""--volume: finds the stack in another image of the whole, and holds each section to that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.groupwise.octaves import Octave, octave_grids, octaves_of
from claire_py.groupwise.separation import Anchors
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.kernels.points import map_points
from claire_py.maps.mapping import Mapping, resample
from claire_py.options import Options
from claire_py.pipeline.driver import run_stages
from claire_py.pipeline.initial import FROM_HEADERS, InitialMap
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.pose import RivalsRecord
from claire_py.pose.ranking import Pose
from claire_py.pose.verdict import ALIGNED, FAILED, Verdict
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.workflows.stack.rounds import Placement, StackRounds

MOST_VOXELS = 1 << 22
"""Of the copies of the stack and of the volume."""

_SEARCHED = 400_000  # Voxels.
_OTHER_THICKNESSES = (2.0, 0.5, 4.0, 8.0, 0.25)  # Times that which was assumed.


class VolumePose(NamedTuple):
    """matrix: from the canvas, whose z counts planes, to the volume's world."""

    matrix: Array
    outcome: str = ALIGNED
    reason: str = ""
    support: float = 0.0


def stack_of(
    rounds: StackRounds, placed: Placement, planes: Sequence[int], step: float
) -> PreparedImage:
    """Return the sound sections as one image, with tissue bright. step: between planes, in pixels.

    Its world is the canvas's, with z in the same unit.
    """
    grids, count = octave_grids(placed.lattice.region, rounds.table.depth), planes[-1] + 1
    level = min(len(grids) - 1, sum(grid.size * count > MOST_VOXELS for grid in grids))

    def tissue(number: int) -> Array:
        values, known = rounds.on_canvas(number, placed, level + 1)[level].on_host()
        return (np.abs(values) * known)[0]

    shown = np.array(list(rounds.each(tissue, rounds.sound)))
    places = np.interp(range(count), [planes[i] for i in rounds.sound], range(len(shown)))
    before, share = places.astype(int), (places % 1).astype(np.float32)[:, None, None]
    filled = (1 - share) * shown[before] + share * shown[(before + 1).clip(max=len(shown) - 1)]
    affine = grids[level].affine @ homogeneous(np.diag([step, 1, 1]))
    raw = Volume(Grid(filled.shape, affine), ALONE, filled)
    return PreparedImage.of("the stack", raw, None, rounds.run.backend)


def _scaled(image: PreparedImage, matrix: Array) -> PreparedImage:
    """Return it in the world that the matrix leads to."""
    moved = Volume(Grid(image.grid.shape, matrix @ image.grid.affine), ALONE, image.image.local)
    return PreparedImage.of(image.name, moved, None, image.image.backend)


def _searched(stack: PreparedImage, volume: PreparedImage) -> VolumePose:
    """The sections may have been cut from either end, so the stack may be a mirror image."""
    run = Run(ALONE, backend=stack.image.backend)
    pair = PreparedPair(small_copy(stack, _SEARCHED), small_copy(volume, _SEARCHED), run)
    try:
        mapping, records, _ = run_stages(
            pair, Options(("global", "affine"), mirror=True), run, FROM_HEADERS
        )
    except InputError:
        return VolumePose(np.eye(4), FAILED, "no pose was found")
    poses = [Pose.restored(pose) for pose in records.of(RivalsRecord)[0].poses]
    verdict = Verdict.of(pair.matcher, poses, mapping.matrix, None)
    return VolumePose(mapping.matrix, verdict.outcome, verdict.reason, verdict.evidence.support)


def find_volume(
    stack: PreparedImage, volume: PreparedImage, to_world: Array, sure: bool
) -> VolumePose:
    """to_world: from the stack's own to that of the sections' headers. sure: of the thickness."""
    found = []
    for factor in (1.0, *_OTHER_THICKNESSES * (not sure)):
        guess = to_world @ homogeneous(np.diag([1, 1, factor]))
        pose = _searched(_scaled(stack, guess), volume)
        found.append(pose._replace(matrix=pose.matrix @ guess))
        if pose.outcome == ALIGNED:
            break
    return max(found, key=lambda pose: (pose.outcome == ALIGNED, pose.support))


def refined(stack: PreparedImage, volume: PreparedImage, frame: Array, bent: bool) -> Mapping:
    """Return the map within the volume's world, from where `frame` has put the stack."""
    run = Run(ALONE, backend=stack.image.backend)
    options = Options(("affine", "diffeo")[: 1 + bent], preset="fast", optimizer="builtin")
    pair = PreparedPair(_scaled(stack, frame), volume, run)
    return run_stages(pair, options, run, InitialMap(np.eye(4)))[0]


def squared(matrix: Array, centre: Array) -> Array:
    """Return the nearest map with square pixels and upright planes, and the same planes.

    Other programs take no sheared header, so the sections' own maps take the rest.
    """
    across, down, along = matrix[:3, :3].T
    area = np.linalg.norm(normal := np.cross(across, down))
    left, _, right = np.linalg.svd(np.c_[across, down], full_matrices=False)
    linear = np.c_[np.sqrt(area) * left @ right, normal * (normal @ along) / area**2]
    return homogeneous(linear, move_points(matrix, centre) - linear @ centre)


def within_planes(matrix: Array, frame: Array, heights: Array) -> Array:
    """Return for each plane the map from the frame's canvas to the matrix's."""
    rest = np.linalg.solve(matrix, frame)
    changes = np.array([rest] * len(heights))
    changes[:, :3, 3] += np.outer(heights, rest[:3, 2])
    changes[:, 2], changes[:, :, 2] = (0, 0, 1, 0), (0, 0, 1, 0)
    return changes


def _cut(
    volume: PreparedImage, grid: Grid, frame: Array, lift: Mapping | None
) -> tuple[Array, Array]:
    """Return the volume on a plane, which `lift` bends out of itself but does not move within."""
    placed, normal = (
        Grid(grid.shape, frame @ grid.affine),
        frame[:3, 2] / np.linalg.norm(frame[:3, 2]),
    )
    warp = Volume(placed, ALONE, volume.image.backend.zeros((3, *grid.shape), np.float32))
    if lift is not None:
        map_points(np.outer(normal, normal), lift.warp(placed).local, np.zeros((4, 4)), warp.local)
    known = volume.mask or volume.image.holding(np.ones_like(volume.image.local))
    found = Octave(grid, resample(volume.image, warp, 3, None).local, resample(known, warp).local)
    return found.on_host()


def anchors_of(
    rounds: StackRounds,
    placed: Placement,
    heights: Array,
    volume: PreparedImage,
    frame: Array,
    lift: Mapping | None,
) -> Anchors:
    """heights: of all sections' planes, in the stack's world. frame: leads from that."""
    lattice, depth, backend = placed.lattice, rounds.table.depth, rounds.run.backend
    voxel = volume.grid.finest_spacing / np.linalg.norm(frame[:3, 0])
    first = int(np.clip(np.log2(1.4 * voxel), 0, max(0, depth - 2)))

    def anchor(number: int) -> tuple[Array, float]:
        plane = frame @ homogeneous(shift=(0, 0, heights[number]))
        cut = octaves_of(lattice.region, *_cut(volume, lattice.region, plane, lift), backend, depth)
        fit = rounds.flow(cut[first:], rounds.on_canvas(number, placed)[first:], lattice, True)
        return placed.modes[number] + fit.modes, float(fit.pull.precision.mean())

    return Anchors(*map(np.array, zip(*rounds.each(anchor, rounds.sound), strict=True)))

"""--volume: finds the stack in another image of the whole, and holds each section to that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.pyramid import PyramidLevel, pyramid
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.groupwise import spectrum
from claire_py.groupwise.octaves import Octave, octave_grids
from claire_py.groupwise.separation import steady_part
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.kernels.backend import to_host
from claire_py.linear.alignment import Aligner
from claire_py.maps.mapping import Mapping, before_its_matrix, resample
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
from claire_py.workflows.template.outcome import mean_length

MOST_VOXELS = 1 << 22
"""Of the copies of the stack and of the volume."""

_SEARCHED = 400_000  # Voxels.
_QUANTILES, _STAINED_ALIKE = 17, 3  # The latter are sections on each side.
_OTHER_SHAPE = 1.0  # Voxels. Two contrasts of one shape are bent by less.
_MOST_STRETCH = 0.25  # As a logarithm. A section's own fit that needs more has lost its way.
_TISSUE, _FEWEST_PIXELS = 0.1, 100
_LEVELS = 2  # Of a section's own fit. A coarser one has too few pixels for a histogram.
_OTHER_THICKNESSES = (2.0, 0.5, 4.0, 8.0, 0.25)  # Times that which was assumed.


class VolumePose(NamedTuple):
    """matrix: from the canvas, whose z counts planes, to the volume's world."""

    matrix: Array
    outcome: str = ALIGNED
    reason: str = ""
    support: float = 0.0


def _evenly_stained(planes: Array) -> Array:
    """Give each the shades that its neighbours usually have, or the stains would make stripes."""
    found, levels = planes.copy(), np.linspace(0, 100, _QUANTILES)
    for at, plane in enumerate(planes):
        near = planes[max(0, at - _STAINED_ALIKE) : at + _STAINED_ALIKE + 1]
        if (tissue := near.mean(0) > _TISSUE / 2).any():
            usual = np.percentile(near[:, tissue], levels, 1).mean(1)
            own = np.percentile(plane[tissue], levels)
            found[at] = np.interp(plane, np.r_[0, own], np.r_[0, usual])
    return found


def stack_of(
    rounds: StackRounds, placed: Placement, planes: Sequence[int], step: float
) -> PreparedImage:
    """Return the sound sections as one image, with tissue bright. step: between planes, in pixels.

    Its world is the canvas's, with z in the same unit.
    """
    grids, count = octave_grids(placed.lattice.region, rounds.copies.depth), planes[-1] + 1
    level = min(len(grids) - 1, sum(grid.size * count > MOST_VOXELS for grid in grids))

    def tissue(number: int) -> Array:
        values, known = rounds.on_canvas(number, placed, level + 1)[level].on_host()
        return (np.abs(values) * known)[0]

    shown = _evenly_stained(np.array(list(rounds.each(tissue, rounds.sound))))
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
    options = Options(("affine", "diffeo")[: 1 + bent], optimizer="builtin")
    pair = PreparedPair(_scaled(stack, frame), volume, run)
    mapping = run_stages(pair, options, run, InitialMap(np.eye(4)))[0]
    steps = before_its_matrix(mapping.on_region(), mapping.matrix)
    voxel = max(volume.grid.finest_spacing, mapping.region.finest_spacing)
    other = bent and mean_length(steps, pair.fixed) > _OTHER_SHAPE * voxel
    return mapping if other else replace(mapping, deformations=())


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


def _levels(image: Volume, known: Volume) -> list[PyramidLevel]:
    return pyramid(image, known if known.range()[0] < 1 else None)


def _affine_to(section: Octave, volume: PreparedImage, warp: Volume) -> tuple[Array, float]:
    """Return the map from a cut through the volume to the section, and the area that tells it."""
    grid, (values, known) = section.grid, section.on_host()
    shown = volume.mask or volume.image.holding(np.ones_like(volume.image.local))
    cut, seen = (
        Volume(grid, ALONE, resample(one, warp, *how).local)
        for one, how in ((volume.image, (3, None)), (shown, (1, 0.0)))
    )
    area = float(((np.abs(values) > _TISSUE) * known * to_host(seen.local)).sum())
    if area < _FEWEST_PIXELS or np.ptp(cut.range()) < _TISSUE:
        return np.eye(4), 0.0
    own = (Volume(grid, ALONE, one).on(cut.backend) for one in (np.abs(values), known))
    aligner, matrix = Aligner(_levels(cut, seen), _levels(*own), ALONE), np.eye(4)
    for level in aligner.fixed[:_LEVELS][::-1]:
        matrix = aligner.fit("affine", "mi", matrix, level).matrix
    stretches = np.linalg.svd(matrix[:2, :2])[1]
    return (matrix, area) if np.abs(np.log(stretches)).max() < _MOST_STRETCH else (np.eye(4), 0.0)


def held_to(
    rounds: StackRounds,
    placed: Placement,
    heights: Array,
    volume: PreparedImage,
    frame: Array,
    bend: Mapping,
) -> Placement:
    """Move each section within its plane to where the volume has it.

    heights: of the planes, in the stack's world. frame: leads from that to the volume's.
    bend: takes the stack from there onto the volume. It is too smooth to undo a stack's twists,
    so each section is fitted by itself too, by a measure that suits any two contrasts.
    """
    lattice, back = placed.lattice, np.linalg.inv(frame)[:3, :3]
    voxel = volume.grid.finest_spacing / np.linalg.norm(frame[:3, 0])
    level = int(np.clip(np.log2(1.4 * voxel), rounds.copies.finest, rounds.copies.depth - 1))

    def flow(number: int) -> tuple[Array, float]:
        plane = frame @ homogeneous(shift=(0, 0, heights[number]))
        section = rounds.on_canvas(number, placed, level + 1)[-1]
        warp = bend.warp(Grid(section.grid.shape, plane @ section.grid.affine))
        matrix, area = _affine_to(section, volume, warp)
        points, nodes = lattice.points, move_points(plane, lattice.points)
        steps = move_points(matrix, points) - points + (bend.move(nodes, True) - nodes) @ back.T
        return lattice.to_modes(lattice.from_world(steps)), area

    flows, areas = map(np.array, zip(*rounds.each(flow, rounds.sound), strict=True))
    if not areas.any():
        return placed
    found = steady_part(flows, areas / areas.max(), rounds.places, spectrum.rings_of(lattice))
    nearest = np.abs(np.arange(len(heights))[:, None] - rounds.sound).argmin(1)
    return placed._replace(modes=placed.modes + rounds.run.world.broadcast(found)[nearest])

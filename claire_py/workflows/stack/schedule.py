"""The rounds of a stack in their order, each kept as it ends."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from claire_py.geometry import Array, Grid
from claire_py.groupwise.lattice import ControlLattice
from claire_py.images.prepared import PreparedImage
from claire_py.maps.mapping import Mapping
from claire_py.pose.verdict import ALIGNED, FAILED
from claire_py.runtime.world import ALONE, World
from claire_py.stored import Json
from claire_py.workflows.cache import CacheEntry, RegistrationCache, as_entry
from claire_py.workflows.stack import holding
from claire_py.workflows.stack.rounds import Placement, StackRounds

T = TypeVar("T")

_ROUNDS = 4
_BENT = (False, True, True)  # For each round with a volume: whether that may deform too.


class StackScale(NamedTuple):
    """frame: from the canvas to the sections' world. step: between planes. sure: of that."""

    frame: Array
    step: float
    sure: bool


def _entry(placed: Placement, **more: object) -> CacheEntry:
    region = placed.lattice.region
    noted = {"shape": region.shape, "affine": region.affine.tolist(), **more}
    return as_entry(noted | {"matrices": placed.matrices.tolist()}, modes=placed.modes)


def _kept(
    cache: RegistrationCache, name: str, work: Callable[[], CacheEntry]
) -> tuple[Placement, Json]:
    noted, arrays = cache.arrays((name,), work)
    region = Grid(tuple(cast(list[int], noted["shape"])), np.array(noted["affine"]))
    return Placement(ControlLattice(region), np.array(noted["matrices"]), arrays["modes"]), noted


def _once(world: World, work: Callable[[], T]) -> T:
    """Let the first rank do it for all."""
    with world.together():
        found = [work()] if world.leads else []
    return world.broadcast(found)[0]


def aligned(rounds: StackRounds, cache: RegistrationCache) -> Placement:
    placed = rounds.first()

    def advanced(last: bool) -> CacheEntry:
        return _entry(rounds.advanced(placed, last=last))

    for number in range(1, _ROUNDS + 1):
        placed = _kept(cache, f"round {number}", functools.partial(advanced, number == _ROUNDS))[0]
        rounds.run.tell("round", f"{number} of {_ROUNDS}, between neighbours")
    return placed


def held(
    rounds: StackRounds,
    placed: Placement,
    planes: Sequence[int],
    volume: PreparedImage,
    scale: StackScale,
    cache: RegistrationCache,
) -> tuple[Placement, Array | None, str]:
    """Return the maps that hold the stack to the volume, its frame, and the verdict on its pose."""
    run, heights = rounds.run, scale.step * np.array(planes)

    def found() -> CacheEntry:
        whole = holding.stack_of(rounds, placed, planes, scale.step)
        pose = _once(run.world, lambda: holding.find_volume(whole, volume, scale.frame, scale.sure))
        return {**pose._asdict(), "matrix": pose.matrix.tolist()}, {}

    pose = cache.note(("volume",), run.world, found)
    if (outcome := str(pose["outcome"])) != ALIGNED:
        doubt = "is not used" if outcome == FAILED else "is used, but the fit is uncertain"
        run.warn(f"{volume.name} {doubt}: {pose['reason']}; check --spacing and --thickness")
    if outcome == FAILED:
        return placed, None, outcome
    frame = np.array(pose["matrix"])

    def advanced(bent: bool) -> CacheEntry:
        whole = holding.stack_of(rounds, placed, planes, scale.step)
        mapping = _once(run.world, lambda: holding.refined(whole, volume, frame, bent).at_home())
        matrix, centre = mapping.matrix @ frame, placed.lattice.region.centre
        centre[2] = heights.mean()
        square = holding.squared(matrix, centre)
        moved = rounds.moved(placed, holding.within_planes(matrix, square, heights))
        # What is left of the map, from the stack as it now lies in the volume's world.
        back = Mapping(ALONE, volume.grid, np.linalg.inv(mapping.matrix), backend=run.backend)
        bend = mapping.following(back)
        moved = holding.held_to(rounds, moved, heights, volume, square, bend)
        return _entry(moved, frame=square.tolist(), bent=bool(mapping.deformations))

    for number, bent in enumerate(_BENT, 1):
        placed, noted = _kept(cache, f"held {number}", functools.partial(advanced, bent))
        frame = np.array(noted["frame"])
        run.tell("volume", f"round {number} against {volume.name}", number / len(_BENT))
        if bent and not noted["bent"]:
            break
    return placed, frame, outcome

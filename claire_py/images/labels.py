"""Label maps as a few binary images, which can be smoothed and compared as any others."""

from collections.abc import Iterator, Sequence

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.io.source import Source
from claire_py.runtime.run import Run
from claire_py.runtime.world import World

_MOST_NAMED = 8


def _read(source: Source, world: World) -> Volume:
    image = source.label_map().frame(world, 0, None)
    return image.holding(np.nan_to_num(image.local, posinf=0, neginf=0))


def _labels_of(source: Source, world: World) -> Array:
    mine = np.unique(_read(source, world).local)
    if world.max(bool((mine % 1).any())):
        raise InputError(f"{source.name} holds fractions; give whole labels, or use --also")
    found = np.concatenate([world.broadcast(mine, root) for root in range(world.size)])
    return np.unique(found[found != 0])


def shared_labels(fixed: Source, moving: Source, run: Run) -> Array:
    here, there = (_labels_of(source, run.world) for source in (fixed, moving))
    if not len(shared := np.intersect1d(here, there)):
        raise InputError(f"{fixed.name} and {moving.name} share no label; number the regions alike")
    if len(lone := np.setxor1d(here, there)):
        names = ", ".join(str(int(label)) for label in lone[:_MOST_NAMED])
        more = f" and {len(lone) - _MOST_NAMED} more" * (len(lone) > _MOST_NAMED)
        run.warn(f"labels that only one map has do not guide: {names}{more}")
    return shared


def planes_for(labels: Array) -> int:
    return len(labels).bit_length()


def most_planes(sources: Sequence[Source], world: World) -> int:
    """As `planes_for` the labels that the maps share, which the first rank counts slab by slab."""
    found = [np.empty(0)] * len(sources)
    with world.together():
        for number, source in enumerate(sources if world.leads else ()):
            for voxels in source.label_map().slabs():
                whole = np.unique(voxels)
                found[number] = np.union1d(found[number], whole[(whole % 1 == 0) & (whole != 0)])
    return world.broadcast(max(1, planes_for(np.intersect1d(found[0], found[1]))))


def bit_planes(source: Source, labels: Array, world: World) -> Iterator[Volume]:
    """Number the labels from 1, and yield each binary digit. Any two differ in at least one."""
    image = _read(source, world)
    places = np.searchsorted(labels, image.local).clip(0, len(labels) - 1)
    numbers = (places + 1) * (labels[places] == image.local)
    for bit in range(planes_for(labels)):
        yield image.holding((numbers >> bit & 1).astype(np.float32))

"""The subjects of a study: their names, their files, and a summary of each."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid, require_one_dimension
from claire_py.images.blanks import zeroed_slices
from claire_py.images.intensities import window_of
from claire_py.images.prepared import PreparedImage
from claire_py.io import parts
from claire_py.io.reading import (
    ChannelChoice,
    ImageLike,
    open_image,
    open_single,
    require_choice,
    to_register,
)
from claire_py.io.source import Source
from claire_py.io.stated import AS_IT_IS, Stated
from claire_py.io.toolkits import toolkit_of
from claire_py.kernels.backend import CPU, Backend
from claire_py.runtime.sameness import RankMismatchError, require_same
from claire_py.runtime.world import World

_SAMPLE = 100_000
_PACKED = (".gz", ".bz2", ".zst", ".ome")


@dataclass(eq=False)
class Subject:
    """stem: the name of its folder. kept: whether its voxels stay in memory between uses."""

    stem: str
    name: str
    image: ImageLike
    grid: FileGrid
    warnings: list[str]
    oriented: bool
    channel: ChannelChoice = None
    stated: Stated = AS_IT_IS
    mask: ImageLike | None = None
    kept: bool = False
    _kept_image: PreparedImage | None = field(default=None, repr=False)

    def source(self, world: World) -> Source:
        whole = open_image(self.image, world, self.stem, stated=self.stated)
        return to_register(whole, self.channel)

    def prepared(
        self, world: World, backend: Backend = CPU, raw: Volume | None = None
    ) -> PreparedImage:
        """raw: its voxels, if they are at hand."""
        prepared = self._kept_image
        if prepared is None:
            mask = None if self.mask is None else open_single(self.mask, world, "mask", self.grid)
            prepared = self._prepare(raw or self.source(world).grey(world), mask, backend)
        self._kept_image = prepared if self.kept else None
        return prepared

    def measured(self, world: World, backend: Backend) -> Volume | None:
        """Return which voxels are not missing, whatever the user's mask says."""
        return self._prepare(self.source(world).grey(world), None, backend).mask

    def _prepare(self, raw: Volume, given: Source | None, backend: Backend) -> PreparedImage:
        """Zeroed slices are missing, or they would darken the average."""
        prepared = PreparedImage.of(self.name, raw, given, backend)
        if (found := zeroed_slices(raw)) is None:
            return prepared
        taps, mask = found[0], found[1].on(backend)
        mask = mask.holding(mask.local * prepared.mask.local) if prepared.mask else mask
        return replace(prepared, image=prepared.image.filtered(taps), mask=mask)


class SubjectSummary(NamedTuple):
    """content: points that span it. window: the intensities that become 0 and 1."""

    fingerprint: str
    checksum: str
    content: Array
    window: tuple[float, float]

    @classmethod
    def at(cls, subject: Subject, world: World, backend: Backend) -> "SubjectSummary":
        raw = subject.source(world).grey(world)
        prepared = subject.prepared(world, backend, raw)
        content = prepared.content[:: 1 + len(prepared.content) // 2000]
        return cls(
            prepared.fingerprint,
            prepared.checksum,
            content,
            window_of(raw.thinned(_SAMPLE).local)[:2],
        )


def _stem(name: str) -> str:
    path = Path(name)
    path = path.with_suffix("") if path.suffix.lower() in _PACKED else path
    path = Path(path.stem)
    return path.stem if path.suffix.lower() in _PACKED else path.name


def stems_of(images: Sequence[ImageLike], role: str = "subject") -> list[str]:
    """Files of one name are told apart by the folders that differ, and then by their endings."""
    paths = {
        i: Path(os.path.abspath(name))
        for i, image in enumerate(images)
        if (name := image if isinstance(image, str | os.PathLike) else _filename(image))
    }
    for path, count in Counter(paths.values()).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times; give each {role} once")
    plain = [_stem(paths[i].name) if i in paths else f"{role}{i + 1}" for i in range(len(images))]
    stems = list(plain)
    for i, path in paths.items():
        alike = [paths[j] for j in paths if plain[j].casefold() == plain[i].casefold()]
        shared = set.intersection(*(set(other.parent.parts) for other in alike))
        stems[i] = "_".join([*(part for part in path.parent.parts if part not in shared), plain[i]])
    counts = Counter(stem.casefold() for stem in stems)
    for i, path in paths.items():
        if counts[stems[i].casefold()] > 1 or not stems[i].strip("."):
            stems[i] += path.name[len(plain[i]) :].replace(".", "_") or "_"
    if len({stem.casefold() for stem in stems}) < len(stems):
        raise InputError("two images would share one folder; give their files different names")
    return stems


def _filename(image: ImageLike) -> str | None:
    return getattr(image, "get_filename", lambda: None)()


def open_subjects(
    images: Sequence[ImageLike],
    masks: Sequence[ImageLike],
    world: World,
    channel: ChannelChoice,
    stated: Stated,
) -> tuple[list[Subject], dict[str, str]]:
    """Return the subjects whose headers open, and why each of the others does not."""
    if isinstance(images, str | os.PathLike) or toolkit_of(images) or len(images) < 2:
        raise InputError("a template needs two or more images; give a list of them")
    if not isinstance(masks, list | tuple) or len(masks) not in (0, len(images)):
        raise InputError(
            f"each of the {len(images)} images needs a mask of its own; give them in that order"
        )
    with world.together():
        for image in (*images, *masks):
            if isinstance(image, str | os.PathLike) and not os.path.exists(image):
                parts.split(Path(image))  # Refuses it, unless it names a part of something.
        stems = stems_of(images)
    require_same(world, "the list of images", stems, "give all ranks the same names")
    subjects, failures, opened = [], {}, []
    for stem, image, mask in zip(stems, images, masks or [None] * len(images), strict=True):
        try:
            opened.append(open_image(image, world, stem, stated=stated))
            source = to_register(opened[-1], channel)
            header = source.file_grid, source.warnings, source.shows_sides
            subjects.append(Subject(stem, source.name, image, *header, channel, stated, mask))
        except RankMismatchError:
            raise
        except InputError as error:
            failures[stem] = str(error)
    require_choice(channel, opened)
    for one in subjects:
        first, remedy = subjects[0], "give images of one dimension"
        require_one_dimension(one.name, one.grid.grid, first.name, first.grid.grid, remedy)
    return subjects, failures


def most_typical(summaries: dict[Subject, SubjectSummary]) -> list[Subject]:
    """Sort by how usual the size is. The order owes nothing to that in which they were given."""
    sizes = {
        m: np.log(np.trace(np.cov(summary.content.T)) + 1e-30) for m, summary in summaries.items()
    }
    usual = sorted(sizes.values())[len(sizes) // 2]
    return sorted(
        summaries, key=lambda m: (round(abs(sizes[m] - usual), 6), summaries[m].fingerprint, m.stem)
    )

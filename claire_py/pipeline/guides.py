"""What users may know beyond the two images: further pairs, label maps and landmarks."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, move_points, require_one_dimension
from claire_py.images.fingerprints import checksum_of, digest_of
from claire_py.images.labels import most_planes, shared_labels
from claire_py.io.landmarks import PointsLike, read_pairs
from claire_py.io.reading import ImageLike, open_single
from claire_py.io.source import Source
from claire_py.large.coarse import LargePair
from claire_py.pose.landmarks import LandmarkPairs
from claire_py.runtime.run import Run

T = TypeVar("T")
_BEYOND = 0.02  # Of an image's side: a click may miss its edge.


class GuidePair(NamedTuple):
    """labels: if these are label maps, the labels that both have."""

    fixed: Source
    moving: Source
    weight: float
    labels: Array | None = None


@dataclass(frozen=True)
class Guides:
    """weight: of the two images themselves. fingerprint: None if nothing guides."""

    weight: float = 1.0
    images: tuple[GuidePair, ...] = ()
    landmarks: LandmarkPairs | None = None
    fingerprint: str | None = None
    checksum: str | None = None

    @property
    def sources(self) -> list[Source]:
        return [source for pair in self.images for source in (pair.fixed, pair.moving)]


NO_GUIDES = Guides()


def open_guides(
    sources: Sequence[Source],
    run: Run,
    also: Sequence[tuple[ImageLike, ImageLike]] = (),
    labels: tuple[ImageLike, ImageLike] | None = None,
    landmarks: tuple[PointsLike, PointsLike] | None = None,
    weights: str | Sequence[float] | None = None,
    points_in: str | None = None,
    large: LargePair | None = None,
) -> Guides:
    """Refuse, before any work, the guides that cannot be used. large: makes them coarse too."""
    if points_in is not None and landmarks is None:
        raise InputError("--points-in is about --landmarks; give those, or drop the option")
    if len(also) == 2 and not isinstance(also[0], list | tuple):
        also = [also]
    given = [("--also", pair) for pair in also]
    given += [] if labels is None else [("--guide-labels", labels)]
    shares = _weights(weights, 1 + len(also), 1 + len(given) + (landmarks is not None))
    if not given and landmarks is None:
        return NO_GUIDES
    images, digest = [], hashlib.sha256(repr(shares).encode())
    exact = hashlib.sha256(repr([option for option, _ in given]).encode())
    for (option, pair), share in zip(given, shares[1:], strict=False):
        fixed, moving = (
            _beside(image, source, option, run, large is not None)
            for image, source in zip(_two(pair, option), sources, strict=True)
        )
        if large is not None:
            labelled = option == "--guide-labels"
            fixed, moving = large.beside(fixed, 0, labelled), large.beside(moving, 1, labelled)
        shared = shared_labels(fixed, moving, run) if option == "--guide-labels" else None
        images += [GuidePair(fixed, moving, share, shared)] if share else []
        for source in (fixed, moving):
            image = source.grey(run.world)
            if shared is None and not np.ptp(image.range()) > 0:
                raise InputError(f"{source.name} is constant, so it cannot guide; check the file")
            digest.update(digest_of(image).encode())
            exact.update(checksum_of(image).encode())
    marks = None
    if landmarks is not None:
        here, there = _within(_two(landmarks, "--landmarks"), sources, points_in, run)
        marks = LandmarkPairs(here, there, shares[-1])
        digest.update(marks.fixed.tobytes() + marks.moving.tobytes())
    return Guides(shares[0], tuple(images), marks, digest.hexdigest()[:16], exact.hexdigest()[:16])


def label_planes(
    labels: tuple[ImageLike, ImageLike] | None, sources: Sequence[Source], run: Run
) -> int:
    """Return how many channels these label maps can add to the solve, without holding them."""
    if labels is None:
        return 0
    given = _two(labels, "--guide-labels")
    opened = [
        _beside(*side, "--guide-labels", run, True) for side in zip(given, sources, strict=True)
    ]
    return most_planes(opened, run.world)


def count_pairs(
    landmarks: tuple[PointsLike, PointsLike],
    sources: Sequence[Source],
    points_in: str | None,
    run: Run,
) -> int:
    grids = [source.file_grid for source in sources]
    tables = _two(landmarks, "--landmarks")
    return len(read_pairs(tables, grids, points_in, run.world, lambda _: None)[0])


def _two(pair: Sequence[T], option: str) -> Sequence[T]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{option} takes two things; give the fixed one, and then the moving one")
    return pair


def _weights(given: str | Sequence[float] | None, fewest: int, most: int) -> list[float]:
    """Labels and landmarks may be left out, and then weigh 1."""
    if given is None:
        return [1.0] * most
    try:
        shares = [float(word) for word in (given.split(",") if isinstance(given, str) else given)]
    except (TypeError, ValueError):
        shares = [math.nan]
    if not all(0 <= share < 1e6 for share in shares):
        raise InputError(f"--weights cannot be {given!r}; give numbers from 0 up, as in 1,0.5")
    if not fewest <= len(shares) <= most:
        raise InputError(
            f"--weights has {len(shares)} numbers for {most} terms; give one for the two images, "
            "one for each --also, and then at will those of --guide-labels and --landmarks"
        )
    shares += [1.0] * (most - len(shares))
    if not any(shares):
        raise InputError("--weights are all 0, so nothing would count; raise one")
    return shares


def _beside(image: ImageLike, source: Source, option: str, run: Run, in_chunks: bool) -> Source:
    guide = open_single(image, run.world, f"image of {option}", source.file_grid, in_chunks)
    own, grid = guide.file_grid.grid, source.file_grid.grid
    remedy = f"give {option} images of the same dimension"
    require_one_dimension(guide.name, own, source.name, grid, remedy)
    if not grid.meets(own):
        raise InputError(
            f"{guide.name} lies outside {source.name}; "
            f"give {option} an image in the fixed space, and then one in the moving space"
        )
    return guide


def _within(
    tables: Sequence[PointsLike], sources: Sequence[Source], points_in: str | None, run: Run
) -> list[Array]:
    """Return the pairs of points that lie in their images; of planes, exactly in them."""
    both = read_pairs(tables, [s.file_grid for s in sources], points_in, run.world, run.warn)
    placed, kept = [], np.ones(len(both[0]), bool)
    for points, source in zip(both, sources, strict=True):
        grid = source.file_grid.grid
        indices = move_points(grid.to_index, points) * (not grid.planar, 1, 1)
        room = 1 + _BEYOND * np.array(grid.shape)
        inside = ((indices > -room) & (indices < grid.shape + room - 1)).all(1)
        news = f"{np.sum(~inside)} of {len(inside)} landmarks lie outside {source.name}"
        if 2 * (kept := kept & inside).sum() <= len(kept):
            pixels = ", where pixel (column, row) is (-column, -row)" * grid.planar
            raise InputError(
                f"{news}; give the fixed table first, and both in RAS mm{pixels}, "
                "or as --points-in says"
            )
        if not inside.all():
            run.warn(f"{news}, and are left out")
        placed.append(move_points(grid.affine, indices))
    return [points[kept] for points in placed]

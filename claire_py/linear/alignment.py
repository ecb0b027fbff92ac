"""Multilevel linear registration of one pair of images."""

import numpy as np

from claire_py.fields.pyramid import PyramidLevel, nearest_level
from claire_py.geometry import Array
from claire_py.linear.descent import Fit, descend
from claire_py.linear.measures import Measure
from claire_py.runtime.world import ALONE, World

_FEWEST_VOXELS = {2: 500, 3: 1200}  # A smaller level cannot hold twelve parameters.
_WORTH_SHARING = 30_000  # Voxels. With fewer, a sum over the ranks costs more than it saves.
_FINEST_TOLERANCE, _TOLERANCE = 0.005, 0.03  # Voxels. A coarse level only starts the next.


class Aligner:
    """Holds both pyramids, and the measures that have been set up on them."""

    def __init__(self, fixed: list[PyramidLevel], moving: list[PyramidLevel], world: World) -> None:
        fewest = _FEWEST_VOXELS[len(fixed[0].grid.axes)]
        self.fixed = [fixed[0], *(level for level in fixed[1:] if weighted_size(level) >= fewest)]
        self.moving, self.world = moving, world
        self._measures: dict[tuple[str, PyramidLevel, PyramidLevel, bool], Measure] = {}

    def level_near(self, voxels: float) -> PyramidLevel:
        return min(self.fixed, key=lambda level: abs(np.log(weighted_size(level) / voxels)))

    def measure(
        self, metric: str, level: PyramidLevel, matrix: Array, alone: bool = False
    ) -> Measure:
        """Pair a fixed level with the moving one that is as fine under `matrix`.

        alone: this rank evaluates it by itself, as every rank does on small levels.
        """
        scale = abs(np.linalg.det(matrix[:3, :3])) ** (1 / len(level.grid.axes))
        other = nearest_level(self.moving, scale * level.voxel)
        if (
            metric == "ngf" and level is self.fixed[0]
        ):  # Gradients are mostly noise where it is flat.
            level, other = level.smoothed, other.smoothed
        key = (metric, level, other, alone or level.grid.size < _WORTH_SHARING)
        if key not in self._measures:
            self._measures[key] = Measure(*key[:3], ALONE if key[3] else self.world)
        return self._measures[key]

    def fit(
        self, model: str, metric: str, matrix: Array, level: PyramidLevel, thin: Array | None = None
    ) -> Fit:
        tolerance = _FINEST_TOLERANCE if level is self.fixed[0] else _TOLERANCE
        return descend(self.measure(metric, level, matrix), matrix, model, tolerance, thin=thin)


def weighted_size(level: PyramidLevel) -> float:
    return max(1.0, level.weight)

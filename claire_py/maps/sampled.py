"""A map that is known only at the nodes of a grid, as in the files of other tools."""

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.halo import Halo
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, homogeneous, move_points
from claire_py.kernels.points import map_points
from claire_py.maps.displacement import Displacement, preimages

_FITTED_NODES = 20_000


def before_matrix(warp: Volume, matrix: Array) -> Array:
    """Return the displacement, in voxels, that gives the warp if the matrix follows it."""
    back = warp.grid.to_index @ np.linalg.inv(matrix)
    nodes = (back @ warp.grid.affine - np.eye(4)) @ homogeneous(shift=warp.layout.origin)
    return map_points(back, warp.local, nodes, np.empty_like(warp.local))


class SampledMap:
    """It is split into a deformation, and a matrix that follows and holds beyond the grid too."""

    def __init__(self, warp: Volume, matrix: Array) -> None:
        halo, steps = Halo(warp.layout, periodic=False), before_matrix(warp, matrix)
        self.matrix, self._field = matrix, Displacement(warp.grid, halo, halo.pad(steps))

    @classmethod
    def fitted(cls, warp: Volume, name: str) -> "SampledMap":
        """Take the affine map that is nearest to the whole."""
        grid, thin = warp.grid, warp.thinned(_FITTED_NODES)
        points = move_points(thin.grid.affine, np.indices(thin.grid.shape).reshape(3, -1).T)
        spanned = grid.directions[:, grid.axes]
        design = np.c_[(points - grid.centre) @ spanned, np.ones(len(points))]
        fit = np.linalg.lstsq(design, thin.local.reshape(3, -1).T.astype(float), rcond=None)[0]
        slope = fit[:-1].T @ spanned.T
        matrix = warp.world.broadcast(homogeneous(np.eye(3) + slope, fit[-1] - slope @ grid.centre))
        if np.linalg.cond(matrix[:3, :3]) > 1e4:
            raise InputError(f"{name} flattens the space; give displacements, and not positions")
        return cls(warp, matrix)

    def deformation(self) -> Volume:
        """Return the displacement that comes before the matrix, in voxels."""
        halo = self._field.halo
        return Volume(self._field.grid, halo.layout.world, halo.inner(self._field.padded).copy())

    def move(self, points: Array) -> Array:
        grid = self._field.grid
        indices = move_points(grid.to_index, points).T
        return move_points(self.matrix @ grid.affine, (indices + self._field.between(indices, 1)).T)

    def preimages(self, points: Array) -> Array:
        grid = self._field.grid
        targets = move_points(grid.to_index @ np.linalg.inv(self.matrix), points).T
        return move_points(grid.affine, preimages(self._field, targets, order=1).T)

"""The template's space: the subjects' mean size, shape and pose, and a grid that holds them."""

from collections.abc import Sequence

import numpy as np

from claire_py.geometry import Array, FileGrid, homogeneous, move_points, polar

_LIKE_POSE = np.radians(35)
_MARGIN = 0.04


def mean_frame(
    matrices: Sequence[Array], grids: Sequence[FileGrid], contents: Sequence[Array]
) -> tuple[Array, FileGrid]:
    """Return the matrix from the template to the space that `matrices` start from, and its grid.

    All subjects count for size and shape. Only those in the usual pose count for the pose, so that
    one wrong header does not tilt the template.
    """
    turns = np.array([polar(matrix[:3, :3])[0] for matrix in matrices])
    alike = np.einsum("aij,bij->ab", turns, turns) > 1 + 2 * np.cos(_LIKE_POSE)
    anchor = int(alike.sum(1).argmax())
    start, grid = np.linalg.inv(matrices[anchor]), grids[anchor].grid
    maps, axes = np.array(matrices) @ start, grid.directions[:, grid.axes]
    usual, spans = maps[alike[anchor]], maps[:, :3, :3] @ axes
    linear = identity = np.eye(len(grid.axes))
    for _ in range(5):
        linear = linear @ np.linalg.inv(np.mean([polar(s @ linear)[1] for s in spans], 0))
    linear = linear @ polar(axes.T @ spans[alike[anchor]].mean(0) @ linear)[0].T
    linear = np.eye(3) + axes @ (linear - identity) @ axes.T
    centre = contents[anchor].mean(0)
    place = centre + axes @ axes.T @ (move_points(usual.mean(0), centre) - centre)
    frame = homogeneous(linear, centre - linear @ place)
    if all(grid.matches(other.grid) for other in grids):
        return start @ frame, grids[anchor]
    seen = [move_points(np.linalg.inv(m @ frame), c) for m, c in zip(maps, contents, strict=True)]
    return start @ frame, _grid_around(seen, grids, grids[anchor])


def _grid_around(contents: Sequence[Array], grids: Sequence[FileGrid], like: FileGrid) -> FileGrid:
    """It has the usual voxels; along RAS, unless it is a plane or all files agree otherwise."""
    sizes = np.array([one.spacing for one in grids])
    cosines = np.array([one.cosines for one in grids])
    own = polar(like.cosines)[0]
    axes = own if like.grid.planar or np.allclose(cosines, own, atol=1e-3) else np.eye(3)
    nearest = np.abs(axes.T @ cosines).argmax(2)
    spacing = np.median(np.take_along_axis(sizes, nearest, 1), axis=0)
    low = np.percentile([(points @ axes).min(0) for points in contents], 25, axis=0)
    high = np.percentile([(points @ axes).max(0) for points in contents], 75, axis=0)
    room = _MARGIN * (high - low).max() + spacing
    shape = np.ceil((high - low + 2 * room) / spacing).astype(int)
    first = low - room
    if like.grid.planar:
        thin = like.shape.index(1)
        shape[thin], first[thin] = 1, like.affine[:3, 3] @ axes[:, thin]
    affine = homogeneous(axes * spacing, axes @ first)
    return FileGrid(tuple(shape.tolist()), affine, like.ndim, like.unit, like.form)

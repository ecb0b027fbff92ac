"""The conventions of matrices that say nothing of their own. Ours take fixed RAS to moving RAS."""

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, homogeneous
from claire_py.io.source import LPS
from claire_py.io.units import MILLIMETRES


def itk_parameters(matrix: Array, grid: FileGrid) -> Array:
    """Return those of an affine transform about zero, in the dimension that ITK gives the grid."""
    n = 2 if grid.axial_plane else 3
    lps = LPS @ matrix @ LPS
    shift = lps[:n, 3] + (lps[:2, 2] * grid.affine[2, 3] if n == 2 else 0)
    return np.r_[lps[:n, :n].ravel(), shift] + 0.0


def itk_text(matrix: Array, grid: FileGrid) -> str:
    n = 2 if grid.axial_plane else 3
    parameters = " ".join(f"{value:.17g}" for value in itk_parameters(matrix, grid))
    return (
        f"#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_{n}_{n}\n"
        f"Parameters: {parameters}\nFixedParameters:{' 0' * n}\n"
    )


def fsl_space(grid: FileGrid) -> Array:
    """Return the map from the world to FSL's scaled voxels, whose x is always radiological.

    FSL takes a header's voxel size as it stands, in whatever unit.
    """
    scaled = homogeneous(np.diag(grid.spacing / MILLIMETRES[grid.unit]))
    if np.linalg.det(grid.affine) > 0:
        scaled = scaled @ homogeneous(np.diag([-1, 1, 1]), [grid.shape[0] - 1, 0, 0])
    return scaled @ np.linalg.inv(grid.affine)


def fsl_text(matrix: Array, fixed: FileGrid, moving: FileGrid) -> str:
    flirt = fsl_space(fixed) @ np.linalg.inv(fsl_space(moving) @ matrix)
    return "".join("  ".join(f"{value + 0.0:.17g}" for value in row) + "\n" for row in flirt)


def afni_space(grid: FileGrid | None) -> Array:
    """Return the map from the world to AFNI's, in which a grid has lost its obliquity."""
    if grid is None:
        return LPS
    plumb = homogeneous(grid.plumb_cosines * grid.spacing, grid.affine[:3, 3])
    return LPS @ plumb @ np.linalg.inv(grid.affine)


def from_convention(
    matrix: Array, convention: str, fixed: FileGrid | None, moving: FileGrid | None, name: str
) -> Array:
    if convention == "fsl":
        if fixed is None or moving is None:
            raise InputError(
                f"{name} is taken for an FSL matrix, which needs the grids of both of its images; "
                f"apply it to an image with --like, or say whose it is, as in greedy:{name}"
            )
        return np.linalg.inv(matrix @ fsl_space(moving)) @ fsl_space(fixed)
    if convention == "afni":
        return np.linalg.inv(afni_space(moving)) @ matrix @ afni_space(fixed)
    if convention == "itk":
        return LPS @ matrix @ LPS
    return matrix  # greedy's and NiftyReg's are ours.


def is_invertible(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.cond(matrix[:3, :3]) <= 1e8)


def checked_matrix(given: ArrayLike, name: str) -> Array:
    matrix = np.array(given, float)
    if matrix.shape != (4, 4) or not is_invertible(matrix):
        raise InputError(
            f"{name} is not an invertible 4x4 matrix; give one from fixed to moving RAS"
        )
    return matrix

"""Linear transforms in the conventions of ITK, ANTs and FSL. Ours take fixed RAS to moving RAS."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, homogeneous
from claire_py.io.extras import optional
from claire_py.io.source import LPS
from claire_py.io.text import numbers, read_text

_MATRIX_KINDS = ("affinetransform", "matrixoffsettransformbase")


def itk_text(matrix: Array, grid: FileGrid) -> str:
    n = 2 if grid.axial_plane else 3
    lps = LPS @ matrix @ LPS
    shift = lps[:n, 3] + (lps[:2, 2] * grid.affine[2, 3] if n == 2 else 0)
    parameters = " ".join(f"{value + 0.0:.17g}" for value in (*lps[:n, :n].ravel(), *shift))
    return (
        f"#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_{n}_{n}\n"
        f"Parameters: {parameters}\nFixedParameters:{' 0' * n}\n"
    )


def fsl_space(grid: FileGrid) -> Array:
    """Return the map from the world to FSL's scaled voxels, whose x is always radiological."""
    scaled = homogeneous(np.diag(np.linalg.norm(grid.affine[:3, :3], axis=0)))
    if np.linalg.det(grid.affine) > 0:
        scaled = scaled @ homogeneous(np.diag([-1, 1, 1]), [grid.shape[0] - 1, 0, 0])
    return scaled @ np.linalg.inv(grid.affine)


def fsl_text(matrix: Array, fixed: FileGrid, moving: FileGrid) -> str:
    flirt = fsl_space(fixed) @ np.linalg.inv(fsl_space(moving) @ matrix)
    return "".join("  ".join(f"{value + 0.0:.17g}" for value in row) + "\n" for row in flirt)


def checked_matrix(given: ArrayLike, name: str) -> Array:
    matrix = np.array(given, float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or np.linalg.cond(matrix[:3, :3]) > 1e8
    ):
        raise InputError(
            f"{name} is not an invertible 4x4 matrix; give one from fixed to moving RAS"
        )
    return matrix


def read_matrix(path: Path, fixed: FileGrid | None, moving: FileGrid | None) -> tuple[Array, int]:
    """Return the matrix, and the dimension that the file gives it. Only FSL's need the grids."""
    try:
        matrix, dimension = _read(path, fixed, moving)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, StopIteration, RuntimeError, OSError) as error:
        raise InputError(
            f"{path} is not a linear transform; "
            "give an ITK or ANTs transform, an FSL matrix, an ITK field, or a result folder"
        ) from error
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix[:3, :3]) > 1e8:
        raise InputError(f"the matrix in {path} cannot be inverted; give another")
    return matrix, dimension


def _read(path: Path, fixed: FileGrid | None, moving: FileGrid | None) -> tuple[Array, int]:
    if not path.is_file():
        raise InputError(f"{path} does not exist; check the path")
    with path.open("rb") as file:
        start = file.read(64)
    if b"Transform" in start[20:] and b"\0" in start[:20]:
        from scipy.io import loadmat

        entries = loadmat(path)
        kind = next(name for name in entries if "Transform" in name)
        return _from_itk(path, kind, entries[kind].ravel(), entries["fixed"].ravel())
    lines = [line.split("#")[0].strip() for line in read_text(path)[0].splitlines()]
    fields = [
        [part.strip().lower() for part in line.split(":", 1)] for line in lines if ":" in line
    ]
    if fields:
        named = dict(fields)
        kind = (
            named["transform"]
            if [name for name, _ in fields].count("transform") == 1
            else "composite"
        )
        return _from_itk(
            path, kind, numbers(named["parameters"]), numbers(named["fixedparameters"])
        )
    flirt = np.array([numbers(line) for line in lines if line])
    if flirt.shape != (4, 4) or not np.allclose(flirt[3], (0, 0, 0, 1)):
        raise ValueError("not a homogeneous matrix")
    if fixed is None or moving is None:
        raise InputError(
            f"{path} is an FSL matrix, which needs the grids of both of its images; "
            "apply it to an image with --like, or give an ITK transform"
        )
    return np.linalg.inv(flirt @ fsl_space(moving)) @ fsl_space(fixed), 3


def _from_itk(path: Path, kind: str, parameters: Array, centre: Array) -> tuple[Array, int]:
    matrix = np.eye(4)
    if kind.lower().startswith(_MATRIX_KINDS):
        n = {6: 2, 12: 3}[len(parameters)]
        matrix[:n, :n] = parameters[: n * n].reshape(n, n)
        matrix[:n, 3] = parameters[n * n :] + centre.reshape(n) - matrix[:n, :n] @ centre
    else:
        transform = optional("SimpleITK", path).ReadTransform(str(path))
        if not transform.IsLinear():
            raise ValueError("not linear")
        n = transform.GetDimension()
        images = np.array([transform.TransformPoint(point.tolist()) for point in np.eye(n + 1, n)])
        matrix[:n, :n], matrix[:n, 3] = (images[:n] - images[n]).T, images[n]
    return LPS @ matrix @ LPS, n

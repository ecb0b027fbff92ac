"""What every reader of a transform answers."""

from collections.abc import Sequence
from typing import NamedTuple

from claire_py.geometry import Array, homogeneous
from claire_py.io.source import LPS, Source


class TransformFile(NamedTuple):
    """parts: matrices and ITK fields, in the order in which a fixed point passes them.

    convention: if the file is a bare matrix, that in which it is meant. Others are in RAS.
    guessed: nothing said that this is its convention.
    """

    title: str
    parts: Sequence[Array | Source]
    dimension: int = 3
    convention: str | None = None
    guessed: bool = False


def about_centre(linear: Array, shift: Array, centre: Array) -> Array:
    """Return, in RAS, ITK's map x → linear (x − centre) + centre + shift, of 2 or 3 dimensions."""
    matrix, n = homogeneous(), len(shift)
    matrix[:n, :n], matrix[:n, 3] = linear, shift + centre - linear @ centre
    return LPS @ matrix @ LPS

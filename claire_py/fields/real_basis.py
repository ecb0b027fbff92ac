"""Where the coefficients of 1, cos x, sin x, cos 2x, ... lie, for our transforms and cuFFT's."""

import numpy as np

from claire_py.fields.layout import Layout
from claire_py.fields.transposes import redistribute
from claire_py.geometry import Array


class RealBasis:
    """modes: the pencils of coefficients. numbers: this rank's waves a period, along each axis."""

    def __init__(self, nodes: Layout) -> None:
        p, q, _ = nodes.parts
        self.modes = Layout(nodes.world, tuple(n - 1 + n % 2 for n in nodes.shape), (1, p, q))
        self.numbers = [(np.arange(side.start, side.stop) + 1) // 2 for side in self.modes.box]

    def adopt(self, coefficients: Array, source: Layout, nodes: Layout) -> Array:
        """Crop or pad those that lie in `source`, and are of a field on these nodes."""
        return redistribute(coefficients, source, self.modes)

"""What follows from one velocity, in the C++ program's conventions. Vectors are in voxels."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from claire_py.geometry import Array
from claire_py.maps.displacement import jacobian_determinant
from claire_py.solver.characteristics import Flow, Scheme
from claire_py.workflows.cube.cube import Cube


class CubeFlow:
    """`way` is 1 from the template to the reference, and −1 back."""

    def __init__(self, cube: Cube, flow: Flow, velocity: Array) -> None:
        self._cube, self._flow, self._space, self.velocity = cube, flow, cube.space, velocity

    @classmethod
    def read(cls, cube: Cube, paths: Sequence[str], steps: int, order: int) -> "CubeFlow":
        velocity, scheme = cube.read_velocity(paths), Scheme(steps, order, 2, order, True)
        return cls(cube, Flow(cube.space, cube.space.from_velocity(velocity), scheme), velocity)

    def speed(self) -> Array:
        """In the cube's unit of length."""
        return np.linalg.norm(self.velocity * self._cube.lengths, axis=0)

    def cfl_number(self) -> float:
        return max(np.abs(self._cube.volume(self.velocity).range())) / self._flow.scheme.steps

    def determinant(self, from_displacement: bool = False) -> Array:
        """Return the reciprocal of det J of x → x + u(x)."""
        flow, space = self._flow, self._space
        if from_displacement:
            padded = space.halo.pad(flow.displacement())
            return 1 / jacobian_determinant(space.halo, padded, np.eye(3))
        return 1 / flow.carry(np.ones(space.layout.local_shape, space.dtype), conserve=True)

    def displacement(self, way: int = 1) -> Array:
        """Return −u."""
        return -self._flow.displacement(way)

    def positions(self, displacement: Array) -> Array:
        return np.mgrid[self._space.layout.box].astype(np.float32) - displacement

    def gradient(self, displacement: Array) -> Array:
        """Return the inverse of J, with its rows and columns as the first two axes."""
        space = self._space
        scales = np.outer(space.spacing, 1 / space.spacing)
        slopes = np.moveaxis(np.array([space.gradient(-u) for u in displacement]), (0, 1), (-2, -1))
        inverse = np.linalg.inv((np.eye(3) + slopes * scales).astype(np.float32))
        return np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1)))

    def carried(self, images: Array, way: int = 1) -> Array:
        return self._flow.carry(images, way)

    def probability(self, image: Array, way: int) -> Array:
        return self.carried(image, way).clip(0, 1)

    def path(self, images: Array, way: int = 1) -> Iterator[Array]:
        """Yield the images at the start and after each time step."""
        halo, flow = self._space.halo, self._flow
        return map(halo.inner, flow.path(halo.pad(images), way, flow.scheme.steps))

    def _share(self, region: Array, widths: Sequence[float], way: int, conserve: bool) -> Array:
        share = region.astype(np.float32)
        share = self._space.smooth(share, np.array(widths)) if any(widths) else share
        return self._flow.carry(share, way, conserve=conserve)

    def labels(
        self,
        image: Array,
        names: Sequence[int],
        widths: Sequence[float],
        way: int,
        show: Callable[[int, Array], None],
    ) -> Array:
        """Return the likeliest label of each voxel. show: is given each label's probability."""
        winner, (best, total) = np.zeros_like(image), np.zeros((2, *image.shape), np.float32)
        for name in names:
            share = self._share(image == name, widths, way, conserve=False)
            if (wins := share > best).any():
                winner[wins], best[wins] = name, share[wins]
            total += share
            show(name, share.clip(0, 1))
        winner[1 - total > best] = 0
        return winner

    def densities(
        self,
        image: Array,
        names: Sequence[int],
        widths: Sequence[float],
        way: int,
        show: Callable[[int, Array], None],
    ) -> Array:
        """Carry each label so that its mass is kept, `show` it, and return their sum."""
        total = np.zeros(image.shape, np.float32)
        for name in names:
            show(name, density := self._share(image == name, widths, way, conserve=True))
            total += density
        return total

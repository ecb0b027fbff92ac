"""What the solver's levels are validated against: blocks that were matched before it began."""

from collections.abc import Callable
from dataclasses import dataclass

from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.maps.deformation import thinned_velocity
from claire_py.maps.det_bound import maps_of
from claire_py.maps.mapping import Mapping
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.landmarks import LandmarkPairs
from claire_py.pose.matcher import BlockMatcher
from claire_py.runtime.world import ALONE

_VELOCITY_NODES = 40_000  # Blocks are far larger than the voxels of so coarse a copy.
_VAGUENESS = 0.3  # Of a level's voxel: so far may a coarse level miss, and still be right.


@dataclass(frozen=True)
class BlockValidator:
    """The blocks that were matched under a linear map, which no velocity has had a hand in."""

    matcher: BlockMatcher
    linear: Mapping

    @classmethod
    def of(cls, matcher: BlockMatcher, so_far: Mapping) -> "BlockValidator | None":
        """Return None if they have too little to say."""
        silent = matcher.evidence(so_far.matrix).support < SIGNIFICANT or so_far.deformations
        return None if silent else cls(matcher, so_far)

    def move(self, velocities: list[Volume]) -> Callable[[Array], Array]:
        maps = maps_of([thinned_velocity(one, _VELOCITY_NODES) for one in velocities], False)
        return Mapping(ALONE, self.linear.region, self.linear.matrix, maps).move

    def uphold(self, velocities: list[Volume]) -> bool:
        vagueness = _VAGUENESS * velocities[-1].grid.finest_spacing
        return self.matcher.upholds(self.linear.matrix, self.move(velocities), vagueness)

    def residual(self, velocities: list[Volume]) -> float:
        return self.matcher.residual(self.linear.matrix, self.move(velocities))


@dataclass(frozen=True)
class BlockAndLandmarkValidator:
    """Landmarks share the say in which level is best, or blocks alone could choose none."""

    blocks: BlockValidator
    marks: LandmarkPairs

    def uphold(self, velocities: list[Volume]) -> bool:
        return self.blocks.uphold(velocities)

    def residual(self, velocities: list[Volume]) -> float:
        before, after = (
            self.marks.distance(move) + 1e-9
            for move in (self.blocks.linear.move, self.blocks.move(velocities))
        )
        share = self.blocks.matcher.world.broadcast(float(after / before))
        return (self.blocks.residual(velocities) + share) / 2

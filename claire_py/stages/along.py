"""With --along, corrects the pose across the axis, where no deformation will make up for it."""

from dataclasses import replace

import numpy as np

from claire_py.geometry import exponential, generators
from claire_py.pair.pair import Pair
from claire_py.solving.trials import Trials
from claire_py.stages.metric import Choice
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping


class AlongStage(Stage):
    """A distortion along one axis biases a linear fit in all of its numbers.

    A trial that may move things any way is not biased so. The matrix becomes the one that leaves
    that trial least to do across the axis.
    """

    gives = Record

    def wanted(self) -> bool:
        options = self.job.options
        return bool(options.along and options.models)

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Record]:
        options, matrix = self.job.options, so_far.matrix
        manner = self.job.records.last(Choice).manner(options)
        axis = pair.sources[1].file_grid.axis(options.along or "")
        across = np.eye(3) - np.outer(axis, axis) / (axis @ axis)
        basis = generators(options.models[-1], pair.fixed.grid)
        (outcome,), points = Trials(pair).run([(matrix, manner)]), pair.judge.points(matrix)
        rows = np.c_[points, np.ones(len(points))]
        left = (outcome.mapping.move(points) - rows @ matrix[:3].T) @ across
        slopes = np.einsum("ai,kij,nj->nak", across, (matrix @ basis)[:, :3], rows)
        step = np.linalg.lstsq(slopes.reshape(-1, len(basis)), left.ravel(), rcond=1e-3)[0]
        matrix = so_far.world.broadcast(matrix @ exponential(np.tensordot(step, basis, 1)))
        return replace(so_far, matrix=matrix), Record()

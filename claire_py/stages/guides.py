"""Chooses a measure for each further pair of images, and frees the map to follow the guides."""

from dataclasses import dataclass

from claire_py.options import Options
from claire_py.pair.guides import Images
from claire_py.pair.pair import Pair
from claire_py.solving.presets import Manner, usual_model
from claire_py.stages.metric import Choice, contrast_and_metric
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Guided(Record):
    """guide_metrics: of the two images, and of each guide's. freed: see `manner`."""

    guide_metrics: list[str]
    freed: bool

    def manner(self, chosen: Manner, options: Options) -> Manner:
        """Two images that call for caution must not hold back a guide that is sure of detail."""
        return Manner("lncc", usual_model("lncc", options)) if self.freed else chosen


class GuideStage(Stage):
    gives = Guided

    def wanted(self) -> bool:
        return self.job.guides.fingerprint is not None and "diffeo" in self.job.options.stages

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Guided]:
        job, own = self.job, self.job.records.last(Choice).metric
        metrics = [self._metric(images, pair, so_far) for images in job.guides.images]
        freed = job.options.metric == "auto" and bool({"lncc", "ssd"} & {*metrics})
        return so_far, Guided(guide_metrics=[own, *metrics], freed=freed)

    def _metric(self, images: Images, pair: Pair, so_far: Mapping) -> str:
        run, metric, matrix = self.job.run, self.job.options.metric, so_far.matrix
        if images.labels is not None:
            return "ssd"
        if metric == "auto":
            other = Pair(images[:2], pair.masks, run)
            found = other.agreement(matrix), other.judge.evidence(matrix)
            metric = run.world.broadcast(contrast_and_metric(*found, misled=False))[1]
            run.tell(self.name, f"{images.fixed.name} and {images.moving.name} suit {metric}")
        return metric

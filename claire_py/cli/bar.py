"""One bar for a whole command, below the few lines that are worth keeping."""

import contextlib
import re
from collections.abc import Iterator

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.text import Text

# Where on the bar each stage begins and ends, by the share of the time that it usually takes.
_SPANS = {
    "global": (0.08, 0.12),
    "trials": (0.3, 0.3),
    "bspline": (0.3, 0.6),
    "diffeo": (0.3, 0.85),
    "tiles": (0.3, 0.85),
    "output": (0.9, 1.0),
    "pose": (0.0, 0.1),
    "round": (0.1, 0.85),
    "motion": (0.0, 0.9),
    "reference": (0.0, 0.15),
    "average": (0.15, 0.4),
    "frames": (0.15, 0.9),
    "volume": (0.5, 0.85),
    "pairs": (0.0, 0.9),
    "fusion": (0.9, 1.0),
}
_LINEAR = (0.12, 0.2)
_DOING = {
    "input": "preparing",
    "trials": "choosing",
    "diffeo": "deforming",
    "output": "writing",
    "pairs": "registering",
}
_KEPT = ("input", "global", "trials")
_COUNTED = re.compile(r"^(\d+) of (\d+)|(\d+)%$")


def _share_in(text: str) -> float | None:
    if found := _COUNTED.search(text):
        return int(found[3]) / 100 if found[3] else int(found[1]) / int(found[2])
    return None


class ProgressBar:
    def __init__(self) -> None:
        self._bar = Progress(
            TextColumn("{task.description}", markup=False, table_column=Column(width=12)),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            refresh_per_second=4,
        )
        self._task, self._at, self._started = self._bar.add_task("preparing", total=1), 0.0, False
        self._stages = set[str]()

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """It appears with the first news, so that a refusal stays a single line."""
        try:
            yield
            self._bar.update(self._task, description="done", completed=1)
        finally:
            if self._started:
                self._bar.stop()

    def show(self, stage: str, text: str, done: float | None) -> None:
        if not self._started:
            self._started = True
            self._bar.start()
        done = _share_in(text) if done is None else done
        if stage in _KEPT or (stage == "output" and done is None):
            self._bar.console.print(Text(text[:1].upper() + text[1:]), soft_wrap=True)
        if stage not in ("input", "chunks"):
            self._stages.add(kind := stage.split()[0])
            first, last = (0, 1) if self._stages == {"output"} else _SPANS.get(kind, _LINEAR)
            # Tiles follow a coarse map, and take most of the time.
            at = first + (last - first) * (done or 0)
            self._at = at if stage == "tiles" or self._stages == {"output"} else max(self._at, at)
        self._bar.update(self._task, description=_DOING.get(stage, stage), completed=self._at)

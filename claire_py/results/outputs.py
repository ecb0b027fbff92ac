"""Which files a result is asked to have, and how much room they take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from claire_py.geometry import FileGrid
from claire_py.io.extras import optional
from claire_py.io.source import ONE_VOLUME
from claire_py.io.writing import as_field, least_bytes
from claire_py.options import FORMATS, OUTPUTS, choose, listed

REPORT, PAGE = "report.json", "report.html"
FEWER_FILES = ", or write fewer files with --save"
_EXTRAS = ("velocity", "fsl", "confidence")
_IMAGES = (*OUTPUTS[:4], *_EXTRAS)
_OTHERS = {"affine": "affine.txt", "fsl": "fsl_affine.mat", "report": PAGE}


@dataclass(frozen=True)
class Outputs:
    format: str = "nii.gz"
    stems: frozenset[str] = frozenset(OUTPUTS)

    @classmethod
    def of(cls, format: str, save: str | Sequence[str] | None) -> "Outputs":
        choose("format", format, FORMATS)
        stems = OUTPUTS if save is None else listed("save", save, OUTPUTS + _EXTRAS)
        if format == "zarr":
            optional("zarr", Path("--format zarr"))
        return cls(format, frozenset(stems))

    @classmethod
    def possible_names(cls) -> tuple[str, ...]:
        fullest = (cls(format, frozenset(OUTPUTS + _EXTRAS)) for format in FORMATS)
        return tuple(dict.fromkeys(name for one in fullest for name in one.names))

    def without(self, stem: str) -> "Outputs":
        return replace(self, stems=self.stems - {stem})

    def image(self, stem: str) -> str:
        return f"{'fsl_warp' if stem == 'fsl' else stem}.{self.format}"

    @property
    def names(self) -> list[str]:
        """Of all its files, with the report last."""
        images = [self.image(stem) for stem in _IMAGES if stem in self.stems]
        others = [name for stem, name in _OTHERS.items() if stem in self.stems]
        return ["result.h5", *images, *others, REPORT]

    def disk_bytes(self, fixed: FileGrid, moving: FileGrid, in_chunks: bool) -> float:
        """Return about the least that its images need."""
        images = dict.fromkeys(("warped", "jacobian", "confidence"), (fixed, ONE_VOLUME))
        images |= dict.fromkeys(("warp", "velocity", "fsl"), (fixed, as_field(fixed)))
        images |= {"inverse_warp": (moving, as_field(moving))}

        def sizes(suffix: str) -> list[float]:
            wanted = (images[stem] for stem in self.stems if stem in images)
            return [least_bytes(Path(f"image.{suffix}"), *image, np.float32) for image in wanted]

        unpacked = max(sizes("nii"), default=0) if in_chunks and self.format == "nii.gz" else 0
        return sum(sizes(self.format)) + unpacked

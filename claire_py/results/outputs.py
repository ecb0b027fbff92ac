"""Which files a result is asked to have, and how much room they take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from claire_py.geometry import FileGrid
from claire_py.io.extras import optional
from claire_py.io.ome_zarr import zarr_version_of
from claire_py.io.source import ONE_VOLUME, Contents
from claire_py.io.writing import as_field, least_bytes
from claire_py.options import EXTRA_OUTPUTS, FORMATS, OUTPUTS, ZARR_VERSIONS, choose, listed

REPORT, PAGE = "report.json", "report.html"
FEWER_FILES = ", or write fewer files with --save"
ANTS_AFFINE, ANTS_WARP, ANTS_INVERSE = "0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"
COMPOSITES = "Composite.h5", "InverseComposite.h5"
ON_THE_MOVING_GRID = "inverse_warp", "inverse_warped"
_FIELDS = "warp", "inverse_warp", "velocity", "fsl"
IMAGES = *OUTPUTS[:4], "velocity", "fsl", "confidence", "log_jacobian", "inverse_warped"
_OTHERS = {
    "affine": ["affine.txt"],
    "fsl": ["fsl_affine.mat"],
    "ants": [ANTS_AFFINE, ANTS_WARP, ANTS_INVERSE],
    "composite": [*COMPOSITES],
    "report": [PAGE],
}


@dataclass(frozen=True)
class Outputs:
    format: str = "nii.gz"
    stems: frozenset[str] = frozenset(OUTPUTS)
    zarr_version: str = ZARR_VERSIONS[0]

    @classmethod
    def of(
        cls, format: str, save: str | Sequence[str] | None, zarr_version: str | None = None
    ) -> "Outputs":
        choose("format", format, FORMATS)
        stems = OUTPUTS if save is None else listed("save", save, OUTPUTS + EXTRA_OUTPUTS)
        if format == "zarr":
            optional("zarr", Path("--format zarr"))
        version = zarr_version_of(zarr_version, format == "zarr", "add --format zarr")
        return cls(format, frozenset(stems), version)

    @classmethod
    def possible_names(cls, stems: Sequence[str] = OUTPUTS + EXTRA_OUTPUTS) -> tuple[str, ...]:
        fullest = (cls(format, frozenset(stems)) for format in FORMATS)
        return tuple(dict.fromkeys(name for one in fullest for name in one.names))

    def without(self, stem: str) -> "Outputs":
        return replace(self, stems=self.stems - {stem})

    def image(self, stem: str) -> str:
        return f"{'fsl_warp' if stem == 'fsl' else stem}.{self.format}"

    @property
    def older_zarr(self) -> str | None:
        """The version, as a report states it: only if it is not the usual one."""
        return None if self.zarr_version == ZARR_VERSIONS[0] else self.zarr_version

    @property
    def names(self) -> list[str]:
        """Of all its files, with the report last."""
        images = [self.image(stem) for stem in IMAGES if stem in self.stems]
        others = [name for stem, names in _OTHERS.items() if stem in self.stems for name in names]
        return ["result.h5", *images, *others, REPORT]

    def disk_bytes(self, fixed: FileGrid, moving: FileGrid, in_chunks: bool) -> float:
        """Return about the least that its images need."""
        files = list[tuple[str, FileGrid, Contents]]()
        for stem in self.stems.intersection(IMAGES):
            grid = moving if stem in ON_THE_MOVING_GRID else fixed
            files.append(
                (self.image(stem), grid, as_field(grid) if stem in _FIELDS else ONE_VOLUME)
            )
        if "ants" in self.stems:
            files += [(name, fixed, as_field(fixed)) for name in (ANTS_WARP, ANTS_INVERSE)]
        if "composite" in self.stems:
            grids = zip(COMPOSITES, (fixed, moving), strict=True)
            files += [(name, grid, as_field(grid)) for name, grid in grids]

        def size(name: str, grid: FileGrid, contents: Contents) -> float:
            return least_bytes(Path(name), grid, contents, np.float32)

        unpacked = [size("a.nii", grid, held) for name, grid, held in files if name.endswith(".gz")]
        return sum(size(*file) for file in files) + in_chunks * max(unpacked, default=0)

"""`bids`: a batch over a data set's T1 images, whose transforms sMRIPrep takes as its own."""

import contextlib
import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from claire_py.errors import InputError
from claire_py.io.inputs import Inputs
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.staging import explaining, make_folder, remove, staged
from claire_py.options import EXTRA_OUTPUTS, OUTPUTS, listed
from claire_py.pose.verdict import ALIGNED
from claire_py.results.outputs import COMPOSITES
from claire_py.results.ownership import signature
from claire_py.results.report.contents import BatchReport, SummaryRow
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import ALONE, Communicator
from claire_py.version import VERSION
from claire_py.workflows.batch.records import FOLDER
from claire_py.workflows.batch.study import checked, run_batch
from claire_py.workflows.batch.table import OPTIONS, PairJob, require_names

_RESULTS = "results/"
_PLACES = "sub-*/anat", "sub-*/ses-*/anat"
_T1 = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_T1w\.nii(?:\.gz)?")
_NOT_MAGNITUDE = re.compile(r"_part-(?!mag(_|$))")
_SPACE = re.compile(r"[A-Za-z0-9]+(\+[A-Za-z0-9]+)?")
_USUAL_FILES = "warped", "report"
_IGNORED = "results/\nreport.*\nsummary.csv\n*_xfm.*\n"


class _Scan(NamedTuple):
    """entities: its name without the suffix. folder: its own, counted from the data set."""

    path: Path
    entities: str
    folder: Path


def bids(
    bids_dir: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    template: ImageLike,
    space: str,
    threads: int | None = None,
    memory: str | int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
    **options: object,
) -> BatchReport:
    """Register each T1 image of a BIDS data set to a template, and write BIDS derivatives.

    space: the template's name in TemplateFlow, such as "MNI152NLin2009cAsym" or "MNIInfant+2".
    The rest is as for `batch`. A pair that is not aligned gets no transform among the derivatives.
    """
    with called(bids, locals(), ("bids_dir", "template"), OPTIONS) as run:
        world, root, target, common = run.world, Path(bids_dir), Path(output), checked(options)
        if not _SPACE.fullmatch(space := str(space).replace(":cohort-", "+")):
            raise InputError(
                f"--space cannot be {space!r}; "
                "give the template's name in letters and digits, as in MNI152NLin2009cAsym"
            )
        open_image(template, world, "template", in_chunks=True)
        asked = common.get("save", _USUAL_FILES)
        assert isinstance(asked, str | Sequence)
        common["save"] = sorted({*listed("save", asked, OUTPUTS + EXTRA_OUTPUTS), "composite"})
        with world.together():
            scans = _scans(root, target)
        names = [f"{scan.entities}_space-{space}_T1w" for scan in scans]
        require_names(names)
        derivatives = _ExportedTransforms(target, space, dict(zip(names, scans, strict=True)), run)
        with world.together():
            derivatives.require_free(overwrite)
        jobs = [
            PairJob(name, template, os.fspath(scan.path), common)
            for name, scan in zip(names, scans, strict=True)
        ]
        return run_batch(
            jobs, target, _RESULTS, Inputs(), resume, overwrite, run, derivatives.export
        )


def _scans(root: Path, output: Path) -> list[_Scan]:
    if not root.is_dir():
        raise InputError(f"{root} is no folder; give that of a BIDS data set")
    if output.exists() and output.samefile(root):
        raise InputError(f"{root} holds the raw data; write to {root / 'derivatives/claire-py'}")
    found = sorted(path for place in _PLACES for path in root.glob(f"{place}/*"))
    scans = [
        _Scan(path, name[1], path.parent.relative_to(root))
        for path in found
        if (name := _T1.fullmatch(path.name)) and not _NOT_MAGNITUDE.search(name[1])
    ]
    if not scans:
        raise InputError(f"{root} has no sub-*/anat/*_T1w.nii.gz; give the top of a BIDS data set")
    return scans


class _ExportedTransforms:
    """Each has a note of its signatures beside the records, by which it is known for ours."""

    def __init__(self, output: Path, space: str, scans: dict[str, _Scan], run: Run) -> None:
        self._output, self._space, self._scans, self._run = output, space, scans, run

    def _files(self, name: str) -> list[Path]:
        scan, ways = self._scans[name], (("T1w", self._space), (self._space, "T1w"))
        names = (f"{scan.entities}_from-{a}_to-{b}_mode-image_xfm.h5" for a, b in ways)
        return [self._output / scan.folder / one for one in names]

    def _note(self, name: str) -> Path:
        return self._output / _RESULTS / FOLDER / f"{name}.exported"

    def _is_ours(self, name: str, file: Path) -> bool:
        with contextlib.suppress(OSError):
            return signature(file) in self._note(name).read_text().split()
        return False

    def require_free(self, overwrite: bool) -> None:
        for name in self._scans if self._run.world.leads else ():
            for file in filter(os.path.lexists, self._files(name)):
                if file.is_dir() or not (overwrite or self._is_ours(name, file)):
                    raise InputError(f"{file} exists; add --overwrite, or choose another folder")

    def export(self, rows: Sequence[SummaryRow]) -> None:
        """A pipeline would use any transform that it finds, and else makes its own."""
        trusted = {row["name"]: row["verdict"] == ALIGNED for row in rows}
        with explaining(self._output), self._run.world.together():
            if self._run.world.leads:
                self._describe()
                for name, is_trusted in trusted.items():
                    self._place(name) if is_trusted else self._withdraw(name)
        by_folder = Counter(scan.folder for scan in self._scans.values())
        for folder in sorted({self._scans[name].folder for name in trusted}):
            if by_folder[folder] > 1:
                self._run.warn(
                    f"{folder} has {by_folder[folder]} T1 images, and sMRIPrep takes one "
                    "transform; keep that of the first, in whose space it merges them"
                )
        for name in (name for name, is_trusted in trusted.items() if not is_trusted):
            self._run.warn(f"{name} gets no transform among the derivatives")

    def _withdraw(self, name: str) -> None:
        for file in self._files(name):
            if self._is_ours(name, file):
                remove(file)

    def _place(self, name: str) -> None:
        sources = [self._output / _RESULTS / name / one for one in COMPOSITES]
        wanted, files = list(map(signature, sources)), self._files(name)
        if all(map(os.path.exists, files)) and list(map(signature, files)) == wanted:
            return
        self._withdraw(name)  # So that the two are never of different runs.
        make_folder(files[0].parent, ALONE)
        self._note(name).write_text(" ".join(wanted))
        with staged(ALONE) as staging:
            for source, file in zip(sources, files, strict=True):
                remove(hidden := staging.path(file))
                try:
                    os.link(source, hidden)
                except OSError:
                    shutil.copyfile(source, hidden)

    def _describe(self) -> None:
        """What is there may have been added to, and stays."""
        description = {
            "Name": "claire-py",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "claire-py", "Version": VERSION}],
        }
        texts = {"dataset_description.json": json.dumps(description, indent=1) + "\n"}
        with staged(ALONE) as staging:
            for name, text in (texts | {".bidsignore": _IGNORED}).items():
                if not os.path.lexists(self._output / name):
                    staging.write(self._output / name, text)

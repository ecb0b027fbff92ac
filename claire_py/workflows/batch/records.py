"""What a batch keeps of each pair, so that any of its tasks can sum all of them up."""

import contextlib
import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import TypedDict

from claire_py.io.staging import PARTIAL, explaining
from claire_py.results.outputs import REPORT
from claire_py.results.ownership import report_in, signature
from claire_py.results.report.contents import SummaryRow
from claire_py.results.summary import ERROR
from claire_py.workflows.batch.table import PairJob

FOLDER = ".pairs"
_NOT_DECISIVE = ("threads", "memory", "device")


class PairRecord(TypedDict):
    """request, inputs, report: tell whether the row, its files or its result have changed."""

    request: str
    inputs: str
    report: str
    row: SummaryRow
    picture: str


def _digest(thing: object) -> str:
    return hashlib.sha256(ascii(thing).encode()).hexdigest()[:24]


def _request(job: PairJob) -> str:
    options = sorted(item for item in job.options.items() if item[0] not in _NOT_DECISIVE)
    return _digest([job.fixed, job.moving, options, job.fault] if job.is_in_files else None)


def stamp(job: PairJob) -> str:
    """Take it before the pair is read. What is in no file is never taken for the same."""
    with contextlib.suppress(OSError):
        if job.is_in_files:
            return job.inputs.stamp()
    return secrets.token_hex()


class PairRecords:
    """folder: holds each pair's result under its name. Lost records only cost time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, job: PairJob) -> Path:
        return self.folder / FOLDER / f"{_digest(job.name)}.json"

    def _signature(self, job: PairJob) -> str:
        with contextlib.suppress(OSError):
            return signature(self.folder / job.name / REPORT)
        return ""

    def write(self, job: PairJob, inputs: str, row: SummaryRow, picture: str) -> None:
        record = PairRecord(
            request=_request(job),
            inputs=inputs,
            report=self._signature(job),
            row=row,
            picture=picture,
        )
        path = self._path(job)
        with explaining(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            hidden = path.with_name(f"{PARTIAL}{secrets.token_hex(8)}")
            hidden.write_text(json.dumps(record))
            os.replace(hidden, path)

    def read(self, job: PairJob) -> PairRecord | None:
        """Return it only if it is of this row, and of the result that is there now."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            record: PairRecord = json.loads(self._path(job).read_bytes())
            if (record["request"], record["report"]) == (_request(job), self._signature(job)):
                return record
        return None

    def is_done(self, job: PairJob) -> bool:
        if (record := self.read(job)) is None or record["row"]["verdict"] == ERROR:
            return False
        files = report_in(place := self.folder / job.name).get("files")
        whole = isinstance(files, dict) and all((place / name).exists() for name in files)
        return whole and record["inputs"] == stamp(job)

"""Runs the stages in order."""

import pkgutil
from dataclasses import replace

import numpy as np

from claire_py.options import SEQUENCE
from claire_py.pair.pair import Pair
from claire_py.stages.records import Entry
from claire_py.stages.stage import Job, Stage
from claire_py.transport.mapping import Mapping


def run_stages(pair: Pair, job: Job) -> Mapping:
    """Return the whole map, and leave the records in the job."""
    stopped = job.stopped
    matrix = np.eye(4) if stopped is None else np.array(stopped.earlier["matrix"])
    so_far = Mapping(job.run.world, pair.fixed.grid, matrix, backend=job.run.backend)
    for listed in SEQUENCE:
        stage: Stage = pkgutil.resolve_name(listed.stage)(listed.name, job)
        if not stage.wanted():
            continue
        if stopped is not None and (record := stage.gives.restored(stopped, stage.name)):
            so_far = record.replayed(so_far)
        else:
            so_far, record = stage.run(pair, so_far)
            if isinstance(record, Entry) and record.device is None:
                record = replace(record, device=job.run.backend.name)
        job.records.append(record)
        pair = record.narrowed(pair)
    pair.release()
    return so_far if job.full is None else replace(so_far, region=job.full.region)

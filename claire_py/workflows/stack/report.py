"""What a stack says of itself: its warnings, its table and its page."""

from collections.abc import Sequence
from pathlib import Path

from claire_py.io.staging import Staging
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.outputs import PAGE
from claire_py.results.ownership import SUMMARY
from claire_py.results.report.contents import SectionFigures, StackReport, provenance
from claire_py.results.report.cuts import render_cuts
from claire_py.results.report.resources import resources
from claire_py.results.summary import csv_text
from claire_py.workflows.stack.outcome import StackWriter

_COLUMNS = ("name", "plane", "verdict", "reason", "shown", "mirrored")
_FIGURES = ("correlation", "deformation_mm", "image")
_OF_THE_VOLUME = {
    UNCERTAIN: ", but the stack's place in the volume is uncertain",
    FAILED: ", but the stack was not found in the volume",
}


def _verdict(figures: Sequence[SectionFigures], gaps: int) -> str:
    outcomes = [one["verdict"] for one in figures]
    counts = {
        UNCERTAIN: outcomes.count(UNCERTAIN),
        FAILED: outcomes.count(FAILED),
        "mirrored": sum(one["mirrored"] for one in figures),
        "missing": gaps,
    }
    others = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    text = f"{outcomes.count(ALIGNED)} of the {len(figures)} sections are aligned"
    return text + f", with {others}" * bool(others)


def reported(
    writer: StackWriter, volume: str, found: str, staging: Staging, place: Path
) -> StackReport:
    """Write the table and the page; return what report.json is to say.

    volume: the name of one that was to hold the shape. found: the verdict on the pose in it.
    """
    run, grid, figures = writer.rounds.run, writer.layout.grid, writer.figures
    for number, one in enumerate(figures):
        if one["reason"]:
            word = "passed by" if number in writer.rounds.posed.faults else UNCERTAIN
            run.warn(f"{one['name']} is {word}: {one['reason']}")
        if one["mirrored"]:
            run.warn(f"{one['name']} is mirrored: it was mounted face down")
    gaps = sorted(set(range(grid.shape[2])) - {one["plane"] for one in figures})
    report: StackReport = {
        **provenance(),
        **resources(run.world, run.seconds, run.backend),
        "verdict": _verdict(figures, len(gaps)) + _OF_THE_VOLUME.get(found, ""),
        "warnings": run.warnings,
        "sections": figures,
        "gaps": gaps,
        "thickness_mm": float(grid.spacing[2]),
        "device": run.backend.name,
        "identity": writer.results.identity,
    }
    report["peak_memory_bytes"] += int(run.world.sum(writer.rounds.deputies.peak))
    if volume:
        report["volume"], report["volume_verdict"] = volume, found
    rows = ([one.get(column) for column in _COLUMNS + _FIGURES] for one in figures)
    staging.write(place / SUMMARY, csv_text(_COLUMNS + _FIGURES, rows))
    pictures, doubt = writer.pictures(), found != ALIGNED
    staging.write(
        place / PAGE, render_cuts(report, "section", figures, writer.cuts(), pictures, (), doubt)
    )
    return report

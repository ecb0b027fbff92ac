"""A row for each subject of a study: its figures, what is odd about it, and its rank."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from claire_py.io.text import as_text
from claire_py.pose.verdict import ALIGNED, FAILED, UNCERTAIN
from claire_py.results.report.contents import Report, SummaryRow

ERROR, WAITING = "error", "waiting"
"""The verdicts of a subject that has no result: none could be found, or none is there yet."""

COLUMNS = (
    "name",
    "verdict",
    "flags",
    "reason",
    "correlation",
    "extent",
    "deformation_mm",
    "volume_ratio",
    "det_min",
    "det_max",
    "folded_voxels",
    "seconds",
    "fixed",
    "moving",
    "warnings",
)
_WORST_FIRST = (ERROR, FAILED, UNCERTAIN, ALIGNED, WAITING)
_DEVIATIONS, _FEWEST_PEERS = 3.5, 3


def row_without_result(name: str, verdict: str, reason: str, fixed: str, moving: str) -> SummaryRow:
    return SummaryRow(
        name=name, verdict=verdict, flags="", reason=reason, fixed=fixed, moving=moving
    )


def row_of(name: str, outcome: str, report: Report) -> SummaryRow:
    doubt = report["verdict"] * (report["verdict"] in report["warnings"])
    row = row_without_result(name, outcome, doubt, report["fixed"], report["moving"])
    row["det_min"], row["det_max"] = report["det_min"], report["det_max"]
    row["folded_voxels"], row["seconds"] = report["folded_voxels"], report["seconds"]
    row["warnings"] = [warning for warning in report["warnings"] if warning != doubt]
    if "likeness" in report:
        row["likeness"] = report["likeness"]
    return row


def _excesses(rows: Sequence[SummaryRow], target: str) -> dict[str, list[float]]:
    """Return, for each kind of oddness, how far each row is from the median. 1 is too far."""
    figures, found = [row["likeness"] for row in rows], {}
    unlike = [1.02 - one["correlation"] for one in figures]
    bent = [max(one["deformation_mm"], one["voxel_mm"] / 2) for one in figures]
    shown = [max(one["extent"], 0.01) for one in figures]
    sizes = [one["volume_ratio"] for one in figures]
    # For each figure: which way is odd, and the least factor that is.
    for reason, values, way, least in (
        (f"it is unlike the {target}", unlike, 1, 1.65),
        ("it shows much less than the others, as when it is stripped or cut off", shown, -1, 1.5),
        ("it shows much more than the others, as when they are stripped", shown, 1, 1.5),
        ("its shape is unusual", bent, 1, 1.65),
        ("its size is unusual", sizes, 0, 1.35),
    ):
        excess = np.log(values) - np.median(np.log(values))
        limit = max(np.log(least), _DEVIATIONS * 1.48 * np.median(np.abs(excess)))
        found[reason] = ((way * excess if way else np.abs(excess)) / limit).tolist()
    return found


def _peers(rows: Iterable[SummaryRow]) -> list[list[SummaryRow]]:
    """Those of one fixed image are compared with each other, and all the rest together."""
    by_target = defaultdict[str, list[SummaryRow]](list)
    for row in rows:
        by_target[row["fixed"]] += [row] * ("likeness" in row)
    groups = [group for group in by_target.values() if len(group) >= _FEWEST_PEERS]
    rest = [row for group in by_target.values() if len(group) < _FEWEST_PEERS for row in group]
    return groups + [rest] * (len(rest) >= _FEWEST_PEERS)


def ranked(rows: Sequence[SummaryRow], target: str = "fixed image") -> list[SummaryRow]:
    """Flag those that lie far from their peers in any figure; return all, the worst first."""
    oddness = defaultdict[str, float](float)
    for row in rows:
        row["flags"] = ""
    for group in _peers(rows):
        excesses = _excesses(group, target)
        for i, row in enumerate(group):
            row["flags"] = "; ".join(reason for reason, far in excesses.items() if far[i] > 1)
            oddness[row["name"]] = max(far[i] for far in excesses.values())

    def rank(row: SummaryRow) -> tuple[int, bool, float]:
        unremarked = not (row["flags"] or row["reason"])
        return _WORST_FIRST.index(row["verdict"]), unremarked, -oddness[row["name"]]

    return sorted(rows, key=rank)


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a table in which no text can be taken for a formula."""

    def cell(value: object) -> object:
        if isinstance(value, list):
            value = " | ".join(value)
        return f"{value:.7g}" if isinstance(value, float) else as_text(str(value))

    writer = csv.writer(text := io.StringIO())
    writer.writerows([header, *(map(cell, row) for row in rows)])
    return text.getvalue()


def summary_text(rows: Sequence[SummaryRow]) -> str:
    flat = ({**row, **row.get("likeness", {})} for row in rows)
    return csv_text(COLUMNS, ([row.get(name, "") for name in COLUMNS] for row in flat))

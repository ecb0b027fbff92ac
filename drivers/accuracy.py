"""Accuracy, smoothness, time and memory of whole commands, beside the peers.

    python drivers/accuracy.py compare default,fast,accurate,c2,greedy na02,s02-s01,lung --data D
    python drivers/accuracy.py summary

Each run replaces its own row in the results file.
"""

import json
from collections import defaultdict

import numpy as np
import peers
from common import C2, WORK, compile_kernels, experiments, ours, row, table
from datasets import MINDBOGGLE, NIREP, PAIRS
from scoring import score

RESULTS = WORK / "accuracy.json"
OURS = {preset: ("--preset", preset) for preset in ("fast", "default", "accurate")} | {
    "c2": C2,
    "det-bound": (*C2[:4], "--det-bound", "0.25"),
    "bspline": ("--stages", "global,affine,bspline"),
}
COLUMNS = (
    "seconds",
    "GiB",
    "dice_mean",
    "dice_union",
    "tre_mean",
    "folded_voxels",
    "det_min",
    "det_max",
    "sd_log_det",
)


def _measure(tool, name):
    pair = PAIRS[name]
    if tool in OURS:
        report = ours(tool, "register", pair.fixed, pair.moving, *OURS[tool])
        figures = {"seconds": report["seconds"], "GiB": report["peak_memory_bytes"] / 2**30}
        whole = {
            key: report[key] for key in ("folded_voxels", "det_min", "det_max")
        }  # Not only the brain.
        return figures | score(report["folder"] / "warp.nii.gz", pair) | whole
    seconds, field = peers.field(tool, pair)
    return {"seconds": seconds} | score(field, pair)


def stored():
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {}


def recorded(tool, name):
    figures = _measure(tool, name)
    RESULTS.write_text(json.dumps(stored() | {f"{name} {tool}": figures}))
    return figures


def compare(tools="fast,default,accurate,greedy,greedy-tuned,ants,elastix", pairs=""):
    """TOOLS PAIRS: run ours and the peers, one after another."""
    compile_kernels()
    table("Pair", "Tool", *COLUMNS)
    for name in pairs.split(",") if pairs else PAIRS:
        for tool in tools.split(","):
            figures = recorded(tool, name)
            row(name, tool, *(figures.get(key, "") for key in COLUMNS))


def summary():
    """Print the means of each set, and draw accuracy.png in the work folder."""
    import matplotlib.pyplot as plt

    figure, plots = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    tools = list(dict.fromkeys(key.split()[1] for key in stored() if key.split()[0] != "lung"))
    table("Set", "Tool", "Pairs", *COLUMNS)
    for (title, names), axes in zip(
        (("NIREP", NIREP), ("Mindboggle", MINDBOGGLE)), plots, strict=True
    ):
        runs = defaultdict(list)
        for key, figures in stored().items():
            if key.split()[0] in names:
                runs[key.split()[1]].append(figures)
        for tool, rows in runs.items():
            means = {key: float(np.mean([figures[key] for figures in rows])) for key in rows[0]}
            row(title, tool, len(rows), *(means.get(key, "") for key in COLUMNS))
            for plot, key in zip(axes, ("seconds", "sd_log_det"), strict=True):
                plot.plot(
                    means[key],
                    means["dice_mean"],
                    "o" if tool in OURS else "s",
                    color=f"C{tools.index(tool)}",
                    label=f"{tool} ({len(rows)})",
                )
                plot.set(xlabel=key.replace("_", " "), ylabel="mean Dice", title=title)
        axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(WORK / "accuracy.png", dpi=90)


if __name__ == "__main__":
    experiments(__doc__, compare, summary)

"""Which files a result folder holds, and whether a run may write there."""

import contextlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from claire_py.errors import InputError
from claire_py.io.staging import PARTIAL, check_writable
from claire_py.options import FORMATS, OUTPUTS, choose, listed
from claire_py.parallel.sameness import require_same_file
from claire_py.parallel.world import World
from claire_py.runtime import checkpoint
from claire_py.stored import Json

EXTRAS = ("velocity", "fsl")
_IMAGES = (*OUTPUTS[:4], "velocity", "fsl_warp", "corrected", "template")
_OURS = (
    *(f"{stem}.{suffix}" for stem in _IMAGES for suffix in FORMATS),
    "affine.txt",
    "fsl_affine.mat",
    "result.h5",
    "motion.tsv",
    "corrected.bvec",
    "report.html",
    "report.json",
    checkpoint.NAME,
)


def stems(save: str | Sequence[str] | None) -> tuple[str, ...]:
    return OUTPUTS if save is None else listed("save", save, OUTPUTS + EXTRAS)


def claim(
    output: str | os.PathLike[str] | None,
    world: World,
    format: str = "nii.gz",
    save: str | Sequence[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Path | None:
    """Check, without writing, that the folder can take a result."""
    choose("format", format, FORMATS)
    stems(save)
    if output is None:
        if resume:
            raise InputError("there is nothing to resume without an output folder; name it")
        return None
    folder = Path(output)
    check_writable(folder, world)
    with world.together():
        found = [name for name in _OURS if (folder / name).exists()]
        if found == [checkpoint.NAME] and not (overwrite or resume):
            raise InputError(
                f"{folder} holds an unfinished run; "
                "add --resume or --overwrite, or choose another folder"
            )
        if found and not (overwrite or resume):
            raise InputError(
                f"{folder} already holds a result; add --overwrite, or choose another folder"
            )
    return folder


def finished(folder: Path, world: World, identity: Json) -> bool:
    """Tell whether this very run has ended here; refuse to resume over another's result."""
    ended = (folder / "report.json").exists() and not (folder / checkpoint.NAME).exists()
    if not world.broadcast(ended):
        return False
    require_same_file(world, folder / "report.json")
    with world.together():
        try:
            stored = json.loads((folder / "report.json").read_text())["identity"]
        except (ValueError, KeyError) as error:
            raise InputError(f"{folder} holds another kind of result; use --overwrite") from error
        checkpoint.require_same(stored, identity, folder)
        return True


def tidy(folder: Path, world: World, written: Iterable[Path]) -> None:
    """Remove what an earlier run left, so that no stale file passes for part of this result."""
    kept = {path.name for path in written}
    for name in _OURS if world.leads else ():
        with contextlib.suppress(OSError):
            (folder / (PARTIAL + name)).unlink(missing_ok=True)
            if name not in kept:
                (folder / name).unlink(missing_ok=True)
    world.barrier()

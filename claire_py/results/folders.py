"""Which files a result folder holds, and whether a run may write there."""

import contextlib
import json
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.io.extras import optional
from claire_py.io.readers.zarr import is_store
from claire_py.io.source import ONE_VOLUME
from claire_py.io.staging import PARTIAL, check_writable, remove
from claire_py.io.writing import as_field, least_bytes
from claire_py.options import FORMATS, OUTPUTS, choose, listed
from claire_py.parallel.sameness import require_same_file
from claire_py.parallel.world import World
from claire_py.runtime import checkpoint
from claire_py.stored import Json

EXTRAS = ("velocity", "fsl")
WORK, BLOCKS = f"{PARTIAL}work", f"{PARTIAL}blocks"
"""Scratch folders: of the solve, which a resumed run goes on with, and of the writing."""

FEWER_FILES = ", write fewer files with --save"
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
    if format == "zarr":
        optional("zarr", Path("--format zarr"))
    if output is None:
        if resume:
            raise InputError("there is nothing to resume without an output folder; name it")
        return None
    folder = Path(output)
    check_writable(folder, world)
    with world.together():
        found = [name for name in _OURS if (folder / name).exists()]
        for name in (name for name in found if not _is_replaceable(folder / name)):
            if name.endswith(f".{format}"):
                raise InputError(f"{folder / name} is a folder of other files; move it away")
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


def disk_bytes(
    fixed: FileGrid, moving: FileGrid, format: str, stems: Collection[str], in_blocks: bool
) -> float:
    """Return about the least that the images of a result need."""
    images = {"warped": (fixed, ONE_VOLUME), "jacobian": (fixed, ONE_VOLUME)}
    images |= dict.fromkeys(("warp", "velocity", "fsl"), (fixed, as_field(fixed)))
    images |= {"inverse_warp": (moving, as_field(moving))}

    def sizes(suffix: str) -> list[float]:
        wanted = (images[stem] for stem in stems if stem in images)
        return [least_bytes(Path(f"image.{suffix}"), *image, np.float32) for image in wanted]

    unpacked = max(sizes("nii"), default=0) if in_blocks and format == "nii.gz" else 0
    return sum(sizes(format)) + unpacked


def stored_identity(folder: Path, world: World) -> Json:
    """Return that of the run which has stopped or ended here, as far as it can be read."""
    if (identity := checkpoint.identity_in(folder, world)) is not None:
        return identity
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        identity = json.loads((folder / "report.json").read_text())["identity"]
    return world.broadcast(identity if isinstance(identity, dict) else {})


def has_ended(folder: Path, world: World) -> bool:
    ended = (folder / "report.json").exists() and not (folder / checkpoint.NAME).exists()
    return world.broadcast(ended)


def finished(folder: Path, world: World, identity: Json) -> bool:
    """Tell whether this very run has ended here; refuse to resume over another's result."""
    if not has_ended(folder, world):
        return False
    require_same_file(world, folder / "report.json")
    with world.together():
        try:
            stored = json.loads((folder / "report.json").read_text())["identity"]
        except (ValueError, KeyError) as error:
            raise InputError(f"{folder} holds another kind of result; use --overwrite") from error
        checkpoint.require_same(stored, identity, folder)
        return True


def _is_replaceable(path: Path) -> bool:
    return not path.is_dir() or (path.suffix == ".zarr" and is_store(path))


def tidy(folder: Path, world: World, written: Iterable[Path]) -> None:
    """Remove what an earlier run left, so that no stale file passes for part of this result."""
    kept = {path.name for path in written}
    stale = [WORK, BLOCKS, *(PARTIAL + name for name in _OURS)]
    stale += [name for name in _OURS if name not in kept and _is_replaceable(folder / name)]
    for name in stale if world.leads else ():
        remove(folder / name)
    world.barrier()

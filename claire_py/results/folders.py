"""An output folder, which one run at a time may write, and whose files change all at once."""

import contextlib
import json
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import cast

from claire_py.errors import InputError
from claire_py.io.claims import Claim
from claire_py.io.inputs import Inputs
from claire_py.io.readers.zarr import is_store
from claire_py.io.staging import (
    DRAFT,
    PARTIAL,
    await_commits,
    exchange,
    explaining,
    remove,
    staged,
    temporary,
)
from claire_py.io.store import is_foreign
from claire_py.large.scratch import Scratch
from claire_py.pipeline import checkpoint
from claire_py.results import ownership
from claire_py.results.outputs import REPORT
from claire_py.results.ownership import JOURNAL, signature
from claire_py.runtime.sameness import require_same_file
from claire_py.runtime.world import World
from claire_py.stored import Json

WORK = f"{PARTIAL}work"
"""The scratch folder of the solve, which a resumed run goes on with."""

_REPLACED = f"{PARTIAL}replaced"


def write_report(
    place: Path, world: World, report: Json, names: Collection[str], kept: Json | None = None
) -> None:
    """Write report.json, with a record of these files beside it. kept: is recorded too."""
    with explaining(place), world.together():
        files = {name: signature(place / name) for name in names if world.leads}
    with staged(world) as staging:
        staging.write(
            place / REPORT,
            json.dumps({**report, "files": {**(kept or {}), **files}}, indent=1) + "\n",
        )


class Folder:
    """kind: the names that such a run's files can have. draft: where they are written first."""

    def __init__(
        self,
        path: Path,
        world: World,
        kind: Collection[str],
        inputs: Inputs,
        overwrite: bool,
        resume: bool = False,
        patience: float | None = None,
    ) -> None:
        self.path, self.world, self.inputs, self.resume = path, world, inputs, resume
        self.draft, self._claim = Scratch(path / DRAFT, world), Claim(path, "", world, patience)
        self._kind, self._overwrite, self._adding = kind, overwrite, False
        self._checkpoint = path / checkpoint.NAME

    @contextlib.contextmanager
    def claimed(self, names: Collection[str], checkpoints: bool = False) -> Iterator["Folder"]:
        """Refuse, before any work, a folder that cannot take these files."""
        with self._claim.held():
            with self.world.together():
                if self.world.leads:
                    self.inputs.spare(self.path / name for name in names)
                    self._require_unused(checkpoints)
            self.require_free(names)
            try:
                yield self
            finally:
                await_commits()  # After a failure, the last checkpoint may still be on its way.

    def _has_checkpoint(self) -> bool:
        return self._checkpoint.exists() and not is_foreign(self._checkpoint, "checkpoint")

    def _require_unused(self, checkpoints: bool) -> None:
        if checkpoints and os.path.lexists(self._checkpoint) and not self._has_checkpoint():
            raise InputError(
                f"{self._checkpoint} is not claire-py's; move it, or choose another folder"
            )
        if self._overwrite or self.resume:
            return
        if ownership.report_in(self.path):
            raise InputError(
                f"{self.path} already holds a result; add --overwrite, or choose another folder"
            )
        if self._has_checkpoint():
            raise InputError(
                f"{self.path} holds an unfinished run; "
                "add --resume, or add --overwrite, or choose another folder"
            )

    def require_free(self, names: Collection[str]) -> None:
        """Only --overwrite lets a file be replaced that is not ours, and nothing an input."""
        with self.world.together():
            there = [
                name for name in names if self.world.leads and os.path.lexists(self.path / name)
            ]
            own = ownership.owned(self.path, self._kind) if there and not self._overwrite else ()
            self.inputs.spare(self.path / name for name in there)
            for name in there:
                if (path := self.path / name).is_dir() and not (
                    name.endswith(".zarr") and is_store(path)
                ):
                    raise InputError(f"{path} is a folder of other files; move it away")
                if not self._overwrite and name not in own:
                    raise InputError(f"{path} exists; add --overwrite, or choose another folder")

    def mention_strangers(self, names: Collection[str], warn: Callable[[str], None]) -> None:
        """Warn of files that will stay, and could pass for part of the new result."""
        others = []
        if self.world.leads:
            found = set(ownership.present(self.path, self._kind)) - set(names)
            others = sorted(found - ownership.owned(self.path, self._kind)) if found else []
        if others := self.world.broadcast(others):
            listing = ", ".join(others[:5]) + ", and more" * (len(others) > 5)
            warn(f"{self.path} holds files that are not this run's, and they stay: {listing}")

    def stored_identity(self) -> Json:
        """Return that of the run which has stopped or ended here, as far as it can be read."""
        if (identity := checkpoint.identity_in(self.path, self.world)) is not None:
            return identity
        holder = self.draft.kept_identity() or self.world.broadcast(ownership.report_in(self.path))
        return cast(Json, holder.get("identity", {}))

    def has_ended(self) -> bool:
        stopped = self.draft.kept_identity() is not None or self._checkpoint.exists()
        return self.world.broadcast((self.path / REPORT).exists() and not stopped)

    def is_complete(self, identity: Json, names: Collection[str], **stated: object) -> bool:
        """Tell whether a resumed run has nothing to do; refuse to resume over another's result.

        names: files that must be there. stated: what its report must say.
        """
        if not (self.resume and self.has_ended()):
            return False
        require_same_file(self.world, self.path / REPORT)
        with self.world.together():
            if "identity" not in (report := ownership.report_in(self.path)):
                raise InputError(
                    f"{self.path} holds another kind of result; "
                    "use --overwrite in place of --resume"
                )
            checkpoint.require_same(cast(Json, report["identity"]), identity, self.path)
        self._adding = all(report.get(key) == value for key, value in stated.items())
        whole = all((self.path / name).exists() for name in names)
        return self.world.broadcast(whole and self._adding)

    @contextlib.contextmanager
    def drafting(self) -> Iterator[Path]:
        """For a draft that no resumed run could use."""
        self.draft.clear()
        with temporary(self.draft.folder):
            yield self.draft.path("")

    def publish(self, names: Sequence[str], report: Json) -> None:
        """Put the draft's files, and a report, in the place of the earlier run's.

        The old report goes first and the new one comes last, and all old files go before any
        new one comes. So no run that is killed leaves a mixture.
        """
        world, draft, placed = self.world, self.draft.folder, [*names, REPORT]
        self.require_free(placed)
        with explaining(self.path), world.together():
            own = ownership.owned(self.path, self._kind) if world.leads else set()
            others = own.difference(placed)
            kept = {name: signature(self.path / name) for name in others if self._adding}
        write_report(draft, world, report, [name for name in names if "/" not in name], kept)
        self._claim.confirm()
        with explaining(self.path), world.together():
            if world.leads:
                read = set(self.inputs.among(self.path / name for name in others))
                stale = [n for n in others if n not in kept and self.path / n not in read]
                self._exchange(own, stale, placed)
        self.draft.clear()
        Scratch(self.path / WORK, world).clear()

    def _exchange(self, own: Collection[str], stale: list[str], placed: list[str]) -> None:
        folder, draft = self.path, self.draft.folder
        journal = {name: [signature(folder / name)] for name in own}
        for name in placed:
            journal.setdefault(name, []).append(signature(draft / name))
        (draft / JOURNAL).write_text(json.dumps(journal))
        os.replace(draft / JOURNAL, folder / JOURNAL)
        remove(draft / _REPLACED)
        old = [name for name in (REPORT, *stale, *placed[-2::-1]) if os.path.lexists(folder / name)]
        moves = [(folder / name, draft / _REPLACED / name) for name in old]
        moves += [(draft / name, folder / name) for name in placed]
        if self._has_checkpoint():
            moves.append((self._checkpoint, draft / _REPLACED / checkpoint.NAME))
        exchange(moves)
        remove(folder / JOURNAL)
        places = {folder / place for name in stale for place in Path(name).parents[:-1]}
        for place in sorted(places, reverse=True):
            with contextlib.suppress(OSError):
                place.rmdir()

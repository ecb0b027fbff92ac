"""A hidden folder beside the output, for work that does not fit in memory."""

import contextlib
import json
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from claire_py.errors import InputError, StoppedError
from claire_py.io.staging import PARTIAL, explaining, make_folder, remove
from claire_py.runtime.world import World
from claire_py.stored import Json

_IDENTITY = "identity.json"


def beside(target: Path) -> Path:
    return target.with_name(f"{PARTIAL}{target.name}.work")


class Scratch:
    """It is made when it is first used. A run that is killed leaves it for one that resumes.

    folder: None for the system's temporary one, which is kept as long as this object.
    tell: takes news of long work.
    """

    def __init__(
        self, folder: Path | None, world: World, tell: Callable[[str], None] = lambda _: None
    ) -> None:
        if folder is None:
            folder = world.broadcast(
                Path(tempfile.gettempdir(), f"claire-py-{secrets.token_hex(8)}")
            )
            weakref.finalize(self, shutil.rmtree, folder, True)
        self.folder, self.world, self.tell = folder, world, tell

    def path(self, name: str) -> Path:
        make_folder(self.folder, self.world)
        return self.folder / name

    def reporting(self, what: str) -> Callable[[float], None]:
        return lambda share: self.tell(f"{what}: {share:.0%}")

    def kept_identity(self) -> Json | None:
        try:
            kept = json.loads((self.folder / _IDENTITY).read_text())
        except (OSError, ValueError):
            kept = None
        return self.world.broadcast(kept)

    def begin(self, identity: Json, resume: bool) -> None:
        """Keep what the folder holds only to resume the very same work."""
        identity = json.loads(json.dumps(identity))
        if resume and (kept := self.kept_identity()) is not None:
            for name in (name for name in identity if identity[name] != kept.get(name)):
                raise InputError(
                    f"{self.folder} is from a run with another {name}; "
                    "repeat that run's command, or drop --resume"
                )
            return
        self.clear()
        path = self.path(_IDENTITY)
        with explaining(path), self.world.together():
            if self.world.leads:
                path.write_text(json.dumps(identity))

    @contextlib.contextmanager
    def passing(self, kept_if_interrupted: bool = False) -> Iterator[None]:
        """Remove the folder afterwards, also if the work fails."""
        try:
            yield
        except BaseException as error:
            interrupted = isinstance(error, StoppedError) or not isinstance(error, Exception)
            if not (interrupted and kept_if_interrupted):
                remove(self.folder)
            raise
        self.clear()

    def clear(self) -> None:
        self.world.barrier()
        if self.world.node_rank == 0:
            remove(self.folder)
        self.world.barrier()

    def bytes_held(self) -> int:
        files = (file.stat() for file in self.folder.rglob("*")) if self.world.leads else ()
        held = sum(512 * getattr(status, "st_blocks", status.st_size // 512) for status in files)
        return self.world.broadcast(held)

"""The names of the C++ programs' files."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from claire_py.cli.classic.shared import SharedFlags
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.claims import Claim
from claire_py.io.staging import Staging, check_writable
from claire_py.workflows.cube.cube import Cube


@dataclass(frozen=True)
class Files:
    cube: Cube
    staging: Staging
    claims: ExitStack
    prefix: str | None
    extension: str

    @classmethod
    def checked(
        cls, staging: Staging, claims: ExitStack, prefix: str | None, extension: str
    ) -> "Files":
        if prefix is not None:
            check_writable(Path(prefix + "name").parent, staging.world)
        return cls(Cube(staging.world), staging, claims, prefix, extension)

    def _named(self, name: str) -> Path:
        if self.prefix is None:
            raise InputError(f"there is no place to write {name}; give -x PREFIX")
        return Path(self.prefix + name)

    def _claimed(self, path: Path) -> Path:
        if path not in self.staging.targets:
            self.claims.enter_context(Claim(path.parent, path.name, self.cube.world).held())
        return path

    def write_to(self, path: str | Path, local: Array) -> None:
        self.cube.write(self.staging, self._claimed(Path(path)), local)

    def write(self, name: str, local: Array) -> None:
        self.write_to(self._named(name + self.extension), local)

    def write_components(self, name: str, pencils: Sequence[Array] | Array) -> None:
        for number, local in enumerate(pencils):
            self.write(name + f"-{number:03d}" * (len(pencils) > 1), local)

    def write_vector(self, name: str, voxels: Array) -> None:
        for axis, local in enumerate(voxels * self.cube.lengths, 1):
            self.write(f"{name}-x{axis}", local)

    def write_log(self, name: str, lines: Sequence[str], append: bool = False) -> None:
        path = self._claimed(self._named(name))
        before = path.read_text() if append and path.exists() else ""
        self.staging.write(path, before + "".join(line + "\n" for line in lines))


def velocity_paths(flags: SharedFlags) -> list[str]:
    paths = [path for path in (flags.v1, flags.v2, flags.v3) if path]
    if len(paths) not in (0, 3):
        raise InputError("a velocity has three files; give -v1, -v2 and -v3")
    return paths


def split_name(path: str) -> tuple[Path, str, str]:
    """Return the folder, the stem and the extension, of which .nii.gz is one."""
    name = Path(path).name
    dot = name.lower().rfind(".nii.gz") if name.lower().endswith(".nii.gz") else name.rfind(".")
    return Path(path).parent, name[:dot], name[dot:]

"""From the flags of `clairetools` to work on the cube, and from that to its files."""

from dataclasses import replace
from typing import TypeVar

from claire_py.cli.classic import outputs
from claire_py.cli.classic.files import Files, split_name, velocity_paths
from claire_py.cli.classic.tools import ToolFlags
from claire_py.cli.exits import say
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.staging import Staging
from claire_py.runtime.run import Run
from claire_py.workflows.cube import images
from claire_py.workflows.cube.flow import CubeFlow

T = TypeVar("T")
_VALUE_FLAGS = ("shift", "valuescale", "norm", "clip")


def _needed(value: T | None, flag: str) -> T:
    if value is None:
        raise InputError(f"this action needs -{flag}; add it")
    return value


class Actions:
    """Each public method is named after the flag that asks for it."""

    def __init__(self, flags: ToolFlags, files: Files) -> None:
        self._flags, self._files, self._cube = flags, files, files.cube

    @property
    def _input(self) -> str:
        return _needed(self._flags.ifile, "ifile")

    @property
    def _output(self) -> str:
        return _needed(self._flags.xfile, "xfile")

    @property
    def _way(self) -> int:
        return -1 if self._flags.r2t else 1

    def _carrier(self) -> CubeFlow:
        flags = self._flags
        _needed(flags.v1, "v1")
        return CubeFlow.read(self._cube, velocity_paths(flags), flags.nt, int(flags.iporder))

    def _pair(self) -> tuple[Array, Array]:
        read = self._cube.read
        return read(_needed(self._flags.mr, "mr")), read(_needed(self._flags.mt, "mt"))

    def _labelled(self) -> tuple[Array, tuple[int, ...], tuple[float, ...], int]:
        """Return the label map, its labels, how much to smooth them, and which way they go."""
        flags, image = self._flags, self._cube.read(self._input, None)
        widths = () if flags.disablesmoothing else flags.sigma
        return image, _needed(flags.labels, "labels"), widths, self._way

    def _write_numbered(self, number: int, local: Array, infix: str = "") -> None:
        folder, stem, extension = split_name(self._output)
        self._files.write_to(folder / f"{stem}{infix}-{number:03d}{extension}", local)

    def deformimage(self) -> None:
        image, target, flow = self._cube.read(self._input), self._output, self._carrier()
        self._files.write_to(target, flow.carried(image, self._way))
        if self._flags.timeseries:
            outputs.write_path(self._files, flow, image[None], self._way)

    def tprobmap(self) -> None:
        maps = [self._cube.read(path) for path in _needed(self._flags.ifilevec, "ifilevec")]
        flow = self._carrier()
        for number, image in enumerate(maps):
            self._write_numbered(number, flow.probability(image, self._way))

    def tlabelmap(self) -> None:
        def show(name: int, probability: Array) -> None:
            if self._flags.saveprob:
                self._write_numbered(name, probability, "-prob")

        target, labelled = self._output, self._labelled()
        self._files.write_to(target, self._carrier().labels(*labelled, show))

    def computeravensmap(self) -> None:
        target, labelled = self._output, self._labelled()
        self._files.write_to(target, self._carrier().densities(*labelled, self._write_numbered))

    def maps(self) -> None:
        _needed(self._flags.x, "x")
        outputs.write_maps(self._files, self._flags, self._carrier(), self._flags.invdetdefgrad)

    def resample(self) -> None:
        flags, cube = self._flags, self._cube
        if flags.ifile:
            paths = [flags.ifile]
        else:
            paths = [_needed(flags.v1, "v1"), _needed(flags.v2, "v2"), _needed(flags.v3, "v3")]
        pencils = [cube.read(path) for path in paths]
        shape = flags.nxnew or images.scaled_shape(cube, _needed(flags.scale, "scale"))
        for path, local in zip(paths, images.resampled(cube, pencils, shape), strict=True):
            folder, stem, extension = split_name(path)
            self._files.write_to(folder / f"resampled_{stem}{extension}", local)

    def smooth(self) -> None:
        image, (folder, stem, extension) = self._cube.read(self._input), split_name(self._input)
        smooth = images.smoothed(self._cube, image, _needed(self._flags.smooth, "smooth"))
        self._files.write_to(folder / f"{stem}_smooth{extension}", smooth)

    def convert(self) -> None:
        folder, stem, _ = split_name(self._input)
        extension = ".nc" if self._flags.convert == "2nc" else ".nii.gz"
        self._files.write_to(folder / (stem + extension), self._cube.read(self._input, None))

    def residual(self) -> None:
        likeness = images.likeness(self._cube, *self._pair())
        folder, _, extension = split_name(_needed(self._flags.mr, "mr"))
        self._files.write_to(folder / f"residual{extension}", likeness)

    def error(self) -> None:
        fixed, moving = self._pair()
        off, own = (images.figures(self._cube, image) for image in (fixed - moving, fixed))
        for name, error, size in (("L2", off.norm, own.norm), ("max", off.largest, own.largest)):
            relative = error / (size or 1)
            say(f"{name} norm of the difference: absolute {error:.6e}, relative {relative:.6e}")

    def analyze(self) -> None:
        low, high, mean, norm = images.figures(self._cube, self._cube.read(self._input))
        say(f"min {low:.6e}, max {high:.6e}, mean {mean:.6e}, L2 norm {norm:.6e}")

    def dice(self) -> None:
        flags = self._flags
        paths = flags.iref or _needed(flags.mr, "mr"), flags.ifile or _needed(flags.mt, "mt")
        scores = images.label_overlap(self._cube, paths, flags.labels)
        for name, row in (*scores["each"].items(), ("union", scores["union"])):
            say(
                f"{name}: dice {row['dice']:.6f}, false positive {row['false_positive_rate']:.6f}, "
                f"false negative {row['false_negative_rate']:.6f}"
            )

    def csynvel(self) -> None:
        self._cube.use_shape(self._flags.nx)
        files = replace(self._files, prefix=self._files.prefix or "")
        files.write_vector("velocity-field", images.solenoidal_velocity(self._cube))

    def values(self) -> None:
        flags, image = self._flags, self._cube.read(self._input)
        scale = 1 if flags.valuescale is None else flags.valuescale
        image = images.revalued(self._cube, image, flags.shift or 0, scale, flags.norm, flags.clip)
        self._files.write_to(self._output, image)


def work(flags: ToolFlags, staging: Staging, run: Run) -> None:
    groups = dict.fromkeys((*outputs.MAP_FLAGS, "invdetdefgrad"), "maps")
    groups |= dict.fromkeys(_VALUE_FLAGS, "values")
    asked = {groups.get(name, name) for name in flags.given} & vars(Actions).keys()
    if len(asked) != 1:
        raise InputError(f"{len(asked)} actions were asked for; give one, from clairetools -help")
    action = asked.pop()
    if action in flags.table:
        flags.consult(action)
    files = Files.checked(staging, run.at_end, flags.x, ".nc" if flags.usenc else ".nii.gz")
    getattr(Actions(flags, files), action)()

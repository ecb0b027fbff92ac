"""The work of `clairetools`."""

import math
from typing import Any

import numpy as np

from claire_py.cli.classic import products
from claire_py.cli.classic.files import Files, split_name
from claire_py.cli.classic.flags import Arguments
from claire_py.cli.exits import say
from claire_py.diffeo import synthetic
from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.staging import Staging
from claire_py.pipeline.evaluation import overlap
from claire_py.pipeline.run import Run
from claire_py.transport.flow import Flow, Scheme

_VALUE_FLAGS = ("shift", "valuescale", "norm", "clip")


class Actions:
    """Each public method is named after the flag that asks for it."""

    def __init__(self, arguments: Arguments, files: Files) -> None:
        self._arguments, self._files = arguments, files

    def _needed(self, name: str) -> Any:
        if (value := self._arguments[name]) is None:
            raise InputError(f"this action needs -{name}; add it")
        return value

    def _flow(self) -> tuple[Flow, Array]:
        self._needed("v1")
        velocity, order = (
            self._files.read_velocity(self._arguments),
            int(self._arguments["iporder"]),
        )
        assert velocity is not None
        space, scheme = self._files.space, Scheme(self._arguments["nt"], order, 2, order, True)
        return Flow(space, space.from_velocity(velocity), scheme), velocity

    @property
    def _way(self) -> int:
        return -1 if self._arguments["r2t"] else 1

    def _write_numbered(self, infix: str, numbers: Any, blocks: Any) -> None:
        folder, stem, extension = split_name(self._needed("xfile"))
        for number, block in zip(numbers, blocks, strict=True):
            self._files.write_to(folder / f"{stem}{infix}-{number:03d}{extension}", block)

    def deformimage(self) -> None:
        image, target = self._files.read(self._needed("ifile")), self._needed("xfile")
        flow = self._flow()[0]
        self._files.write_to(target, flow.carry(image, self._way))
        if self._arguments["timeseries"]:
            products.write_path(self._files, flow, image[None], self._way)

    def tprobmap(self) -> None:
        maps, flow = [self._files.read(path) for path in self._needed("ifilevec")], self._flow()[0]
        self._write_numbered(
            "", range(len(maps)), (flow.carry(image, self._way).clip(0, 1) for image in maps)
        )

    def _carried_labels(self, conserve: bool) -> tuple[Array, Any]:
        image, names = self._files.read(self._needed("ifile"), None), self._needed("labels")
        flow, space = self._flow()[0], self._files.space
        sigma = 0.0 if self._arguments["disablesmoothing"] else np.array(self._arguments["sigma"])
        indicators = ((image == name).astype(np.float32) for name in names)
        smooth = (space.smooth(part, sigma) if np.any(sigma) else part for part in indicators)
        return image, zip(
            names, (flow.carry(part, self._way, conserve=conserve) for part in smooth), strict=True
        )

    def tlabelmap(self) -> None:
        target = self._needed("xfile")
        image, carried = self._carried_labels(conserve=False)
        winner, best, total = (
            np.zeros_like(image),
            np.zeros(image.shape, np.float32),
            np.zeros(image.shape, np.float32),
        )
        for name, share in carried:
            if (wins := share > best).any():
                winner[wins], best[wins] = name, share[wins]
            total += share
            if self._arguments["saveprob"]:
                self._write_numbered("-prob", [name], [share.clip(0, 1)])
        winner[1 - total > best] = 0
        self._files.write_to(target, winner)

    def computeravensmap(self) -> None:
        target, total = self._needed("xfile"), None
        for name, density in self._carried_labels(conserve=True)[1]:
            self._write_numbered("", [name], [density])
            total = density if total is None else total + density
        self._files.write_to(target, np.asarray(total))

    def maps(self) -> None:
        self._needed("x")
        products.write_maps(
            self._files, self._arguments, *self._flow(), bool(self._arguments["invdetdefgrad"])
        )

    def resample(self) -> None:
        paths = (
            [self._arguments["ifile"]]
            if self._arguments["ifile"]
            else [self._needed(f"v{i}") for i in (1, 2, 3)]
        )
        images, old = [self._files.read(path) for path in paths], self._files.space
        shape = self._arguments["nxnew"] or tuple(
            n if n == 1 else max(2, math.ceil(self._needed("scale") * n)) for n in old.grid.shape
        )
        self._files.resize(shape)
        for path, image in zip(paths, images, strict=True):
            folder, stem, extension = split_name(path)
            resampled = self._files.space.synthesise(
                self._files.space.adopt(old.analyse(image), old)
            )
            self._files.write_to(folder / f"resampled_{stem}{extension}", resampled)

    def smooth(self) -> None:
        image, (folder, stem, extension) = (
            self._files.read(self._needed("ifile")),
            split_name(self._needed("ifile")),
        )
        self._files.write_to(
            folder / f"{stem}_smooth{extension}",
            self._files.space.smooth(image, np.array(self._arguments["smooth"])),
        )

    def convert(self) -> None:
        folder, stem, _ = split_name(self._needed("ifile"))
        extension = ".nc" if self._arguments["convert"] == "2nc" else ".nii.gz"
        self._files.write_to(
            folder / (stem + extension), self._files.read(self._needed("ifile"), None)
        )

    def residual(self) -> None:
        fixed, moving = (
            synthetic.stretched(self._files.volume(self._files.read(self._needed(n))))
            for n in ("mr", "mt")
        )
        folder, _, extension = split_name(self._needed("mr"))
        self._files.write_to(
            folder / f"residual{extension}", 1 - np.abs(fixed.block - moving.block)
        )

    def _norms(self, image: Array) -> Array:
        return np.array(
            [self._files.space.norm(image), max(np.abs(self._files.volume(image).range()))]
        )

    def error(self) -> None:
        fixed, moving = (self._files.read(self._needed(name)) for name in ("mr", "mt"))
        for name, error, size in zip(
            ("L2", "max"), self._norms(fixed - moving), self._norms(fixed), strict=True
        ):
            say(
                f"{name} norm of the difference: absolute {error:.6e}, relative "
                f"{error / (size or 1):.6e}"
            )

    def analyze(self) -> None:
        image = self._files.volume(self._files.read(self._needed("ifile")))
        (low, high), mean = (
            image.range(),
            image.world.sum(float(image.block.sum(dtype=float))) / image.grid.size,
        )
        say(
            f"min {low:.6e}, max {high:.6e}, mean {mean:.6e}, L2 norm "
            f"{self._norms(image.block)[0]:.6e}"
        )

    def dice(self) -> None:
        paths = (
            self._arguments["iref"] or self._needed("mr"),
            self._arguments["ifile"] or self._needed("mt"),
        )
        truth, found = (self._files.volume(self._files.read(path, None)).whole() for path in paths)
        if names := self._arguments["labels"]:
            truth, found = (image * np.isin(image, names) for image in (truth, found))
        scores = overlap(truth, found, self._files.space.grid)
        for name, row in (*scores["each"].items(), ("union", scores["union"])):
            say(
                f"{name}: dice {row['dice']:.6f}, false positive {row['false_positive_rate']:.6f}, "
                f"false negative {row['false_negative_rate']:.6f}"
            )

    def csynvel(self) -> None:
        self._files.use_cube(self._arguments["nx"])
        self._files.prefix = self._files.prefix or ""
        self._files.write_vector(
            "velocity-field", synthetic.velocity(self._files.space, synthetic.SOLENOIDAL)
        )

    def values(self) -> None:
        shift, scale, norm, clip = (self._arguments[name] for name in _VALUE_FLAGS)
        image = (self._files.read(self._needed("ifile")) + (shift or 0)) * (
            1 if scale is None else scale
        )
        image = synthetic.stretched(self._files.volume(image)).block if norm else image
        self._files.write_to(self._needed("xfile"), image.clip(0) if clip else image)


def work(arguments: Arguments, staging: Staging, _run: Run) -> None:
    groups = dict.fromkeys((*products.MAP_FLAGS, "invdetdefgrad"), "maps") | dict.fromkeys(
        _VALUE_FLAGS, "values"
    )
    asked = {groups.get(name, name) for name in arguments.given} & vars(Actions).keys()
    if len(asked) != 1:
        raise InputError(f"{len(asked)} actions were asked for; give one, from clairetools -help")
    action = asked.pop()
    if action in arguments.table:
        arguments[action]
    getattr(
        Actions(
            arguments, Files(staging, arguments["x"], ".nc" if arguments["usenc"] else ".nii.gz")
        ),
        action,
    )()

"""Holds the arguments with which each rank was called against those of the others."""

import numbers
import os
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from claire_py.options import flag
from claire_py.parallel.sameness import require_same_options
from claire_py.parallel.world import World
from claire_py.version import VERSION

_OF_EACH_RANK = ("comm", "threads", "progress", "run")


def _value(given: object) -> object:
    if isinstance(given, list | tuple | np.ndarray) and np.iterable(given):
        return [_value(part) for part in given]
    plain = given is None or isinstance(given, str | numbers.Number | np.generic)
    return str(given) if plain else type(given).__name__


def _form(given: object) -> object:
    if isinstance(given, list | tuple):
        return [_form(part) for part in given]
    return given if given is None else isinstance(given, str | os.PathLike)


def require_same_call(
    world: World, command: str, arguments: Mapping[str, object], inputs: Collection[str] = ()
) -> None:
    """inputs: the arguments whose content is compared as they are opened.

    Their paths may differ, as those of copies on the nodes' own disks do.
    """
    if world.size == 1:
        return
    call: dict[str, object] = {"the version of claire-py": VERSION, "the command": command}
    for name, given in arguments.items():
        if isinstance(given, dict):
            call |= {flag(key): _value(one) for key, one in given.items() if one is not None}
        elif name in inputs:
            call[f"the argument {name}"] = _form(given)
        elif name == "output" and isinstance(given, str | os.PathLike):
            call[flag(name)] = Path(given).name  # Nodes may mount a folder in different places.
        elif name not in _OF_EACH_RANK:
            call[flag(name)] = _value(given)
    require_same_options(world, call)

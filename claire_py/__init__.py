"""Diffeomorphic registration of 2D and 3D images.

The names below and `claire_py.ants` are the whole public interface; the rest may change.
"""

import importlib
from typing import TYPE_CHECKING

from claire_py.errors import AlignmentError, ClaireError, InputError
from claire_py.version import VERSION

if TYPE_CHECKING:
    from claire_py.results.result import Result, load
    from claire_py.runtime.run import Progress
    from claire_py.workflows.apply import apply
    from claire_py.workflows.batch.bids import bids
    from claire_py.workflows.batch.study import batch
    from claire_py.workflows.compose import compose
    from claire_py.workflows.evaluate import evaluate
    from claire_py.workflows.info import info
    from claire_py.workflows.label.labelling import label
    from claire_py.workflows.motion.correct import motion
    from claire_py.workflows.register import register
    from claire_py.workflows.stack.build import stack
    from claire_py.workflows.template.build import template

__version__ = VERSION
__all__ = [
    "AlignmentError",
    "ClaireError",
    "InputError",
    "Progress",
    "Result",
    "apply",
    "batch",
    "bids",
    "compose",
    "evaluate",
    "info",
    "label",
    "load",
    "motion",
    "register",
    "stack",
    "template",
]

# Loaded on first use, so that --help needs no NumPy.
_HOMES = {
    "Progress": "runtime.run",
    "Result": "results.result",
    "load": "results.result",
    "apply": "workflows.apply",
    "batch": "workflows.batch.study",
    "bids": "workflows.batch.bids",
    "compose": "workflows.compose",
    "label": "workflows.label.labelling",
    "evaluate": "workflows.evaluate",
    "info": "workflows.info",
    "motion": "workflows.motion.correct",
    "register": "workflows.register",
    "stack": "workflows.stack.build",
    "template": "workflows.template.build",
}


def __getattr__(name: str) -> object:
    if name == "ants":
        return importlib.import_module("claire_py.ants")
    if name not in _HOMES:
        raise AttributeError(f"module 'claire_py' has no attribute {name!r}")
    return getattr(importlib.import_module(f"claire_py.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "ants", "__version__"]

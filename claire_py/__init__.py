"""Diffeomorphic registration of 2D and 3D images.

The names below are the whole public interface; the subpackages may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from claire_py.errors import AlignmentError, ClaireError, InputError
from claire_py.version import VERSION

if TYPE_CHECKING:
    from claire_py.pipeline.evaluation import evaluate
    from claire_py.pipeline.motion import motion
    from claire_py.pipeline.registration import register
    from claire_py.pipeline.result import Result, load
    from claire_py.pipeline.run import Progress

__version__ = VERSION
__all__ = [
    "AlignmentError",
    "ClaireError",
    "InputError",
    "Progress",
    "Result",
    "evaluate",
    "load",
    "motion",
    "register",
]

# Loaded on first use, so that --help needs no NumPy.
_HOMES = {
    "Progress": "run", "Result": "result", "evaluate": "evaluation", "load": "result",
    "motion": "motion", "register": "registration",
}  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'claire_py' has no attribute {name!r}")
    return getattr(importlib.import_module(f"claire_py.pipeline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

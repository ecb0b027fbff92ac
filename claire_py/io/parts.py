"""PATH#PART picks one image out of a file or a folder that holds several."""

import os
from collections.abc import Mapping
from pathlib import Path

from claire_py.errors import InputError

_MOST_LISTED = 40


def split(given: Path) -> tuple[Path, str]:
    """Return the path and the part, which is empty if none is named."""
    path, part = _existing(given)
    if not os.access(path, os.R_OK) or not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} cannot be read; give a regular file that you may read")
    return path, part


def _existing(given: Path) -> tuple[Path, str]:
    text = os.fspath(given)
    for stem in (text, text.rstrip(".") + ".HEAD"):  # AFNI's users leave the ending out.
        if os.path.exists(stem):
            return Path(stem), ""
    for place in (i for i, letter in enumerate(text) if letter == "#"):
        if place and os.path.exists(text[:place]):
            return Path(text[:place]), text[place + 1 :]
    raise InputError(f"{given} does not exist; check the path")


def named(path: Path, part: str) -> str:
    return f"{path}#{part}" if part else str(path)


def unchosen(path: Path, part: str, kind: str, choices: Mapping[str, str]) -> InputError:
    """choices: a description of each part."""
    entries = [f"#{key} ({text})" for key, text in list(choices.items())[:_MOST_LISTED]]
    listing = ", ".join(entries) + ", and more" * (len(choices) > _MOST_LISTED)
    lacks = f"has no #{part}, but " * bool(part)
    return InputError(
        f"{path} {lacks}holds {len(choices)} {kind}: {listing}; "
        f"pick one, as in {named(path, next(iter(choices)))}"
    )

"""Text files as people save them."""

import codecs
import re
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array


def read_text(path: Path) -> tuple[str, str]:
    """Return a file's text and its encoding."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    encodings = ["utf-8", "cp1252", "latin-1"]  # The last gives any other code page back as it was.
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data.startswith(codecs.BOM_UTF8):
        encodings = ["utf-8-sig"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings:
        try:
            if "\0" not in (text := data.decode(encoding)):
                return text.rstrip("\x1a"), encoding
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not a text file; save it as UTF-8 text")


def number(word: str) -> float:
    """Read a number that may have a decimal comma or a typographic minus."""
    return float(word.strip().replace("−", "-").replace(",", "."))


def numbers(line: str) -> Array:
    words = [word.strip(",") for word in re.split(r"[\s;]+", line.strip()) if word.strip(",")]
    return np.array([number(word) for word in (words[0].split(",") if len(words) == 1 else words)])


def is_number(word: str) -> bool:
    try:
        number(word)
    except ValueError:
        return False
    return True


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    formula = len(cell.strip()) > 1 and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if formula and not is_number(cell) else cell

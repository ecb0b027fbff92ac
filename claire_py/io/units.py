"""Units of length and time, however a file spells them."""

import re
import unicodedata

_PREFIXES = (
    ("p", "pico", 1e-12),
    ("n", "nano", 1e-9),
    ("u", "micro", 1e-6),
    ("m", "milli", 1e-3),
    ("c", "centi", 1e-2),
    ("d", "deci", 0.1),
    ("", "", 1.0),
    ("k", "kilo", 1e3),
)
MILLIMETRES = {
    spelling: float(f"{1e3 * factor:.0e}")
    for symbol, word, factor in _PREFIXES
    for spelling in (f"{symbol}m", f"{word}meter", f"{word}metre")
} | {"micron": 1e-3, "å": 1e-7, "a": 1e-7, "angstrom": 1e-7, "ångström": 1e-7}
MILLIMETRES |= {"in": 25.4, "inch": 25.4, "foot": 304.8, "ft": 304.8, "thou": 0.0254}
OTHER_UNIT = 50
"""No two specimens differ so much in size, so their files differ in their units."""

_SECONDS = {
    spelling: factor
    for symbol, word, factor in _PREFIXES
    for spelling in (f"{symbol}s", f"{symbol}sec", f"{word}second")
} | {"min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "day": 86400.0}
_VOXELS = {"px": 1.0, "pixel": 1.0, "vox": 1.0, "voxel": 1.0}


def _look_up(unit: str, table: dict[str, float]) -> float | None:
    # ImageJ writes all that is not ASCII as Java's escapes.
    word = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), unit)
    word = unicodedata.normalize("NFKC", word).casefold().strip(' "()[]').replace("μ", "u")
    singular = word[:-1] if len(word) > 3 and word.endswith("s") else word
    return table.get(word) or table.get(singular) or table.get(singular.removesuffix("e"))


def millimetres(unit: str) -> float | None:
    """Return None for what is no unit of length."""
    return _look_up(unit, MILLIMETRES)


def seconds(unit: str) -> float | None:
    return _look_up(unit, _SECONDS)


def counts_voxels(unit: str) -> bool:
    return _look_up(unit, _VOXELS) is not None


def in_millimetres(unit: str, notes: list[str]) -> float:
    """Return the length of a unit that a file states, and note if that had to be assumed."""
    if (length := millimetres(unit)) is None:
        stated = f"the unknown unit {unit!r}" if unit else "no unit"
        if (note := f"has {stated} for its voxel size; assumed mm") not in notes:
            notes.append(note)
    return length or 1.0

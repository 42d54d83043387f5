"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Sequence

import numpy as np

from latentzoo.samplers.kernels.dense import Array

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#null!", "<na>", "nan", "null", "none", ".", "-", "?"}
)

_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{digits}|(?i:inf(?:inity)?))")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether a cell is a number with this decimal mark, or with either."""
    cell = cell.translate(_PLAIN)
    return any(_PATTERNS[mark].fullmatch(cell) for mark in decimal or _PATTERNS)


def required_marks(cells: Sequence[str]) -> dict[str, str]:
    """Return the decimal marks without which some cell is no number, each with such a cell."""
    found: dict[str, str] = {}
    for cell in cells:
        for mark, other in (".,", ",."):
            if mark in cell and mark not in found and not is_number(cell, other):
                found[mark] = cell
    return found


def plain_floats(cells: Sequence[str]) -> Array | None:
    """Convert cells that Python reads as they are, which is the common case and the fast one."""
    try:
        return None if "_" in "".join(cells) else np.array(cells, dtype=float)
    except ValueError:
        return None


def to_floats(cells: Sequence[str], decimal: str) -> Array:
    """Convert cells that are all numbers with this decimal mark."""
    group = "," if decimal == "." else "."
    table = str.maketrans({group: None, " ": None, "'": None, decimal: ".", "d": "e", "D": "e"})
    return np.array([cell.translate(_PLAIN).translate(table) for cell in cells], dtype=float)

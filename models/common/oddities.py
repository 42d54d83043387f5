"""Single values that do not belong: codes for missing, and gross outliers."""

from typing import Any

import numpy as np

from latentzoo.models.common.checks import listing
from latentzoo.samplers.kernels.dense import Array

_SAMPLE = 2000
_NINES = [float("9" * digits) for digits in range(1, 9)]
_CODES = np.array(
    [
        *(nines - less for nines in _NINES for less in (0, 1, 2)),
        *(float(str(digit) * length) for digit in (6, 7, 8) for length in range(2, 7)),
        *(nines + tail for nines in _NINES[1:5] for tail in (0.9, 0.99)),
        *(32767, 32768, 65535, 2**31 - 1, 2**31),
    ]
)


def _is_code(values: Array) -> np.ndarray:
    return np.isclose(np.abs(values)[..., None], _CODES, rtol=1e-7, atol=0).any(axis=-1)


def _codes_at_top(levels: Array, counts: np.ndarray) -> Array:
    """Return the highest of some sorted values, if they read as codes and stand apart."""
    for first in range(len(levels) - 1, 1, -1):
        if not _is_code(levels[first]):
            break
        gap, span = levels[first] - levels[first - 1], levels[first - 1] - levels[0]
        repeated, short = counts[first:].sum() > 1, abs(levels[first]) < 10
        if (repeated and gap >= span * (1.0 if short else 0.5)) or (not short and gap >= span):
            return levels[first:]
    return levels[:0]


def missing_codes(values: Array, least: float = 0.0) -> dict[int, Array]:
    """Map columns to the values in them, such as 999, that probably stand for missing."""
    found = {}
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    for column in np.flatnonzero((_is_code(ends) & (np.abs(ends) >= least)).any(axis=0)):
        seen = values[:, column]
        levels, counts = np.unique(seen[~np.isnan(seen)], return_counts=True)
        top = _codes_at_top(levels, counts)
        levels, counts = levels[: len(levels) - len(top)], counts[: len(levels) - len(top)]
        bottom = -_codes_at_top(-levels[::-1], counts[::-1])
        codes = np.concatenate([bottom[bottom < 0], top[top > 0]])
        if len(codes) and counts.sum() >= 5:
            found[int(column)] = codes
    return found


def describe_codes(codes: dict[int, Array], columns: Any) -> tuple[str, list[float]]:
    """Say what `missing_codes` found and where; also return the codes, as `missing=` takes them."""
    values = sorted({float(code) for found in codes.values() for code in found})
    where = listing(columns[list(codes)])
    return f"{listing(values)} far from the other values in column {where}", values


def gross_outliers(values: Array, ratio: float, floor: float = 0.0) -> dict[int, int]:
    """Map columns to the row of a value that lies `ratio` times as far out as nearly all others.

    Heavy tails thin out gradually, and so leave no such gap. Distances below `floor` count as it.
    """
    sample = np.sort(values[:: -(-len(values) // _SAMPLE)], axis=0)  # NaN goes last
    seen, columns = (~np.isnan(sample)).sum(axis=0), np.arange(values.shape[1])
    low, centre, high = (sample[(share * seen).astype(int), columns] for share in (0.1, 0.5, 0.9))
    reach = np.fmax(np.fmax.reduce(values) - centre, centre - np.fmin.reduce(values))
    found = {}
    for column in np.flatnonzero((seen >= 20) & (reach > ratio * (high - low))):
        distance = np.nan_to_num(np.abs(values[:, column] - centre[column]))
        few = max(2, len(values) // 50)
        far = np.sort(np.partition(distance, -few - 1)[-few - 1 :])
        nearer = np.maximum(far[:-1], floor)
        if high[column] + floor > low[column] and (far[1:] > ratio * nearer).any():
            found[int(column)] = int(distance.argmax())
    return found

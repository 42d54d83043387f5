"""Rows at the foot of a table that summarise the rest. `Max` may also be a participant."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from latentzoo.models.io.tables.cells import Row
from latentzoo.models.io.tables.numerals import is_number, to_floats
from latentzoo.samplers.kernels.dense import Array

_MOST_ROWS = 8
_CENTRES: tuple[Callable[[Array], float], ...] = (np.sum, np.mean, np.median)
_SPREADS: tuple[Callable[[Array], float], ...] = (
    np.std,
    lambda x: x.std(ddof=1),
    lambda x: x.std(ddof=1) / np.sqrt(len(x)),
)
_STATISTICS: dict[re.Pattern[str], Sequence[Callable[[Array], float]]] = {
    re.compile(r"(?i)((grand )?totals?|sum|mean|average|median):?"): _CENTRES,
    re.compile(r"(?i)(sd|std|stdev|sem):?"): _SPREADS,
    re.compile(r"(?i)min(imum)?:?"): (np.min,),
    re.compile(r"(?i)max(imum)?:?"): (np.max,),
}


def _statistics(row: Row) -> Sequence[Callable[[Array], float]]:
    """Return what a row's label says that it holds."""
    found = (each for words, each in _STATISTICS.items() if any(map(words.fullmatch, row.cells)))
    return next(found, ())


def _equals(cell: str, above: list[str], statistics: Sequence[Callable[[Array], float]]) -> bool:
    for mark in ".,":
        numbers = [other for other in above if is_number(other, mark)]
        if is_number(cell, mark) and len(numbers) > 1:
            values, rounding = to_floats(numbers, mark), 0.5 * 0.1 ** len(cell.partition(mark)[2])
            stated = to_floats([cell], mark)[0]
            if any(abs(f(values) - stated) <= rounding + 1e-9 * abs(stated) for f in statistics):
                return True
    return False


def _summarises(row: Row, above: list[Row]) -> bool:
    statistics = _statistics(row)
    agree = [
        _equals(cell, [other.cells[j] for other in above if j < len(other.cells)], statistics)
        for j, cell in enumerate(row.cells)
        if is_number(cell)
    ]
    # A total may be weighted in some columns, and nobody is called Total.
    return 2 * sum(agree) >= len(agree) if statistics is _CENTRES else all(agree)


def summary_rows(body: list[Row]) -> tuple[int, Row | None]:
    """Count the last rows whose label and values make them summaries of the rows above.

    Also return a row before those that is labelled as a total but does not add up.
    """
    labelled = 0
    while labelled < min(_MOST_ROWS, len(body) - 3) and _statistics(body[-1 - labelled]):
        labelled += 1
    for count in range(labelled, 0, -1):
        if all(_summarises(row, body[:-count]) for row in body[-count:]):
            return count, None
    usual = {cell for row in body[: len(body) // 2] for cell in row.cells} if labelled else set()
    doubtful = labelled and _statistics(Row(0, [*set(body[-1].cells) - usual])) is _CENTRES
    return 0, body[-1] if doubtful else None

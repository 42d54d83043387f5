"""Which of a file's columns label its rows.

A name alone never decides: `PID` may be party identification. The values must look like labels.
"""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import warn

_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|uuid)|unnamed: 0(\.\d+)?|#|idx|no\.|nr\.?|u?subjid|row.?names?|"
    r"(subject|subj|sub|participant|patient|animal|trial)[\W_]?(id|no|nr|number)?\.?)|.*[a-z](Id|ID)"
)
_PERHAPS_IDENTIFIER = re.compile(
    r"(?i)id[\W_].*|(p|pt|r|e|s)id|"
    r"(sample|record|row|case|obs|observation|index|run|session)[\W_]?(no|nr|number)?\.?"
)
_TIME = re.compile(r"(?i)(date|time|timestamp|datetime)( ?[(\[].*|_m?s(ec)?)?")
_DAY = re.compile(r"(?i)(.*[\W_])?(date|day|datetime|timestamp|dob)([\W_].*)?")
_QUANTITY = re.compile(r"[-+$€£<>]? ?[\d.,]+ ?(%|°?[^\W\d_]{1,3})?")
_DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3})\1\d{1,4}([ T].*)?|\d\d?:\d\d(:.*)?")
_FIRST_SERIAL_DAY = 10_000  # a spreadsheet's number for a day in 1927
_ENOUGH_TO_RISE = 8  # rows; fewer may be in order by chance


def is_text_label(column: pd.Series) -> bool:
    """Whether a column of text holds dates, or a different name in each row."""
    cells = column.dropna().iloc[:50].astype(str)
    if len(cells) and all(map(_DATE.fullmatch, cells)):
        return True
    return column.is_unique and column.notna().all() and not all(map(_QUANTITY.fullmatch, cells))


def _comes_in_runs(column: pd.Series) -> bool:
    """Whether each value has one stretch of rows, or the values come round in a fixed order."""
    values, levels = column.to_numpy(), column.nunique()
    stretches = 1 + np.count_nonzero(np.diff(values))
    return levels == stretches or (values[levels:] == values[:-levels]).all()


def _is_label(name: str, column: pd.Series, cells: Sequence[str | None]) -> tuple[bool, str]:
    """Judge a numeric column; also return any doubt that the user should hear of."""
    steps = np.diff(column.to_numpy())
    whole = column.notna().any() and (column.dropna() % 1 == 0).all()
    distinct = whole and column.dropna().is_unique
    if not name or (_TIME.fullmatch(name) and np.sum(steps > 0) > 0.8 * len(steps)):
        return True, ""
    if (_TIME.fullmatch(name) and (steps >= 0).all()) or (distinct and _IDENTIFIER.fullmatch(name)):
        return True, ""
    if _DAY.fullmatch(name) and column.min() > _FIRST_SERIAL_DAY:
        return True, ""
    perhaps = whole and bool(_PERHAPS_IDENTIFIER.fullmatch(name))
    if perhaps and (steps > 0).all():
        return True, ""
    named = whole and bool(_IDENTIFIER.fullmatch(name))
    counts_up = whole and len(steps) > 3 and (steps == 1).all()
    padded = whole and any(
        cell and len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in cells
    )
    suspect = counts_up or padded or (perhaps and distinct)
    if suspect or ((named or perhaps) and _comes_in_runs(column)):
        return True, (
            "looks like an identifier, so it is kept as a label. If it is a measurement, pass "
            "`index=False` to `lz.read_table`"
        )
    if named:
        return False, (
            "is named like an identifier, but its values repeat in no order, so they are kept as "
            "numbers. If they are labels, name it in `text=` of `lz.read_table`; if not, pass "
            "`index=False`"
        )
    return False, ""


def set_labels_aside(
    frame: pd.DataFrame, spelled: Mapping[Hashable, Sequence[str | None]], source: str
) -> Hashable:
    """Turn numeric identifiers into text, and return the column that labels the rows, if any."""
    index, seen_number = None, False
    for position, (name, column) in enumerate(list(frame.items()) if frame.shape[1] > 1 else []):
        unique = column.is_unique and column.notna().all()
        if column.dtype.kind == "f" and np.isinf(column).any():
            continue
        if column.dtype.kind != "f":
            named = name == "" or _IDENTIFIER.fullmatch(str(name))
            if position == 0 and unique and (named or is_text_label(column)):
                index = name
            continue
        is_label, doubt = _is_label(str(name), column, spelled[name])
        rises = len(column) >= _ENOUGH_TO_RISE and (np.diff(column) > 0).all()
        if rises and not (is_label or seen_number):
            doubt = (
                "only rises, as row numbers and times do, and is kept as numbers. If it labels the "
                f"rows, pass `index={name!r}` to `lz.read_table`; if not, `index=False`"
            )
        if doubt:
            warn(f"{source} has a column {name!r} that {doubt}.")
        seen_number |= not is_label
        if is_label:
            index = name if index is None and unique else index
            padded = any(re.fullmatch(r"0\d+", cell or "") for cell in spelled[name])
            if index != name or padded:
                frame[name] = pd.Series(spelled[name], dtype="str")
            elif (column % 1 == 0).all() and column.abs().max() < 2**53:
                frame[name] = column.astype(np.int64)
    return index

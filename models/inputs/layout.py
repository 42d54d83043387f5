"""Find the header and the body among a file's rows."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise

from latentzoo.models.inputs.cells import WHITESPACE, Grid, Row
from latentzoo.models.inputs.checks import warn
from latentzoo.models.inputs.numerals import is_number

_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_SAMPLE = 200


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_note(row: Row, width: int, missing: Collection[str], ragged: bool) -> bool:
    """Whether a row at the top or the bottom is a title or a remark."""
    filled = _filled(row)
    if width == 1 or is_number(filled[0]) or filled[0].casefold() in missing:
        return False
    if ragged:  # words count as cells
        return len(row.cells) != width
    return len(filled) <= max(1, (width - 1) // 2) and (width > 2 or bool(row.cells[0]))


def _is_header(first: Row, body: list[Row], missing: Collection[str], source: str) -> bool:
    columns = [
        [r.cells[j] for r in body if j < len(r.cells) and r.cells[j].casefold() not in missing]
        for j in range(len(first.cells))
    ]
    numeric = [j for j, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    tops = [first.cells[j] for j in numeric if first.cells[j].casefold() not in missing]
    if not any(map(is_number, first.cells)):
        return not all(cell.casefold() in missing for cell in first.cells)
    words = [cell for cell in tops if not is_number(cell)]
    named_labels = (
        len(numeric) < len(columns) and not first.cells[0] and len(columns[0]) == len(body)
    )
    if named_labels or 2 * len(words) >= max(len(tops), 1):
        return True
    whole = [int(cell) for cell in tops if cell.isdecimal()]
    counting = len(whole) == len(tops) - len(words) and all(a < b for a, b in pairwise(whole))
    below = [cell for j in numeric if first.cells[j].isdecimal() for cell in columns[j]]
    fractional = sum(not cell.lstrip("-").isdecimal() for cell in below) > 0.9 * len(below)
    positions = (
        bool(whole) and whole == list(range(whole[0], whole[0] + len(whole))) and whole[0] < 2
    )
    labelled = not first.cells[0] and len(columns[0]) == len(body)
    if counting and positions and ((fractional and len(whole) > 1) or labelled or words):
        return True
    if words or (counting and len(whole) > 2 and (fractional or (positions and len(whole) > 3))):
        raise ValueError(
            f"{source} begins, on line {first.line}, with {first.cells[:4]}, which may be column "
            "names or data. Pass `header=True` or `header=False` to `lz.read_table`."
        )
    return False


def _drop_titles(rows: list[Row], width: int, missing: Collection[str], ragged: bool) -> list[Row]:
    def numeric(row: Row) -> bool:
        return any(map(is_number, row.cells))

    while len(rows) > 1:
        first, second = rows[:2]
        worded = not numeric(second) and not all(c.casefold() in missing for c in second.cells)
        # R leaves the column of row names out of the header.
        short_header = len(first.cells) == width - 1 and not numeric(first) and not worded
        if first.cells[0].startswith("#"):
            names = [first.cells[0].lstrip("# "), *first.cells[1:]]
            names = names[1:] if ragged and not names[0] else names
            if len(names) == width and numeric(second) and not second.cells[0].startswith("#"):
                return [Row(first.line, names), *rows[1:]]  # as NumPy writes a header
        elif width == 1:
            if numeric(first) or not worded or not any(map(numeric, rows[:10])):
                break
        elif short_header and len(second.cells) == width and (width > 2 or ragged):
            return [Row(first.line, ["", *first.cells]), *rows[1:]]
        elif len(first.cells) < width <= len(_filled(second)) + 1 and worded and not numeric(first):
            pass  # a title that holds the delimiter
        elif not _is_note(first, width, missing, ragged):
            break
        rows = rows[1:]
    return rows


def _drop_footer(body: list[Row], width: int, missing: Collection[str], source: str) -> list[Row]:
    while len(body) > 1:
        last = body[-1]
        among_numbers = all(is_number(r.cells[0]) for r in body[:3] if r.cells[0])
        note = _is_note(last, width, missing, False) and (among_numbers or len(last.cells) == 1)
        if not (note or (_SUMMARY.fullmatch(last.cells[0]) and len(body) > 3)):
            break
        warn(f"{source} ends with {_filled(last)[0]!r} on line {last.line}, which is left out.")
        body = body[:-1]
    return body


def _require_rectangle(
    names: list[str] | None, body: list[Row], width: int, ragged: bool, source: str
) -> None:
    expected = width if names is None else len(names)
    for row in body:
        if any(row.cells[expected:]) or (ragged and len(row.cells) < expected):
            raise ValueError(
                f"{source} has {len(row.cells)} cells on line {row.line} and {expected} "
                f"{'elsewhere' if names is None else 'in its header'}. Correct that line, or pass "
                "`delimiter=`, `decimal=` or `skip_lines=` to `lz.read_table`."
            )
    needed = width if names is None else max(j for j, name in enumerate(names) if name) + 1
    if short := [row.line for row in body if len(row.cells) < needed]:
        warn(f"{source} has too few cells on line {short[0]}; the rest are taken to be missing.")


def _warn_of_gaps(blank: list[Row], body: list[Row], used: set[int], source: str) -> None:
    """An empty row may be data if the file writes missing values as empty cells."""
    doubtful = [row for row in blank if len(row.cells) > 1 or len(used) == 1]
    gaps = (not row.cells[j] for row in body for j in used if j < len(row.cells))
    if doubtful and (len(used) == 1 or any(gaps)):
        warn(
            f"{source} has an empty row on line {doubtful[0].line}, which is skipped. If it is a "
            "time point with nothing observed, pass `keep_blank_rows=True` to `lz.read_table`."
        )


def split_header(
    grid: Grid,
    source: str,
    header: bool | None,
    skip_lines: int,
    keep_blank_rows: bool | None,
    missing: Collection[str],
) -> tuple[list[str] | None, list[Row]]:
    """Return the column names, if there are any, and the rows of data at one width."""
    every = [row for row in grid.rows if row.line > skip_lines]
    rows, ragged = [row for row in every if any(row.cells)], grid.delimiter == WHITESPACE
    if not rows:
        raise ValueError(f"{source} is empty. Check how it was saved.")
    later = rows[min(len(rows) // 2, 20) :][:_SAMPLE]
    lengths = Counter(len(row.cells) for row in later)
    width = max(lengths, key=lambda length: (lengths[length], length))
    used = {j for row in later for j, cell in enumerate(row.cells) if cell}
    # A sheet's rows are as wide as its widest, and its table need not begin in the corner.
    span = max(used) - min(used) + 1 if grid.delimiter is None else width
    rows = _drop_titles(rows, span, missing, ragged)
    if header is None:
        header = _is_header(rows[0], rows[1:_SAMPLE], missing, source)
    names = rows[0].cells if header else None
    repeats = None if names is None or all(map(is_number, _filled(rows[0]))) else names
    body = [row for row in rows[int(header) :] if row.cells != repeats]
    body = [row for row in body if not re.match(r"#( |$)", row.cells[0])]
    body = _drop_footer(body, span, missing, source)
    if not body:
        raise ValueError(f"{source} has column names but no rows. Check how it was saved.")
    _require_rectangle(names, body, width, ragged, source)
    top = rows[0].line if keep_blank_rows else body[0].line
    blank = [row for row in every if not any(row.cells) and top < row.line < body[-1].line]
    if keep_blank_rows:
        body = sorted(body + blank)
    elif keep_blank_rows is None:
        _warn_of_gaps(blank, body, used, source)
    width = width if names is None else len(names)
    pad = [""] * width
    return names, [
        row if len(row.cells) == width else Row(row.line, (row.cells + pad)[:width]) for row in body
    ]

"""Cut a file's rows down to a header and a rectangle of data."""

import re
from collections.abc import Collection

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.tables.cells import WHITESPACE, Grid, Row
from latentzoo.models.io.tables.header import Shape, is_header, without_titles
from latentzoo.models.io.tables.numerals import is_number
from latentzoo.models.io.tables.summaries import summary_rows

_UNIT = re.compile(r"-|\(\D*\)|\[\D*\]")


def _only_data(body: list[Row], shape: Shape, named: bool, source: str) -> list[Row]:
    """Leave out comments, a row of units, and totals and remarks at the end."""
    dropped = [row for row in body if shape.is_comment(row) and any(map(is_number, row.cells[1:]))]
    body = [row for row in body if not shape.is_comment(row)]
    if named and len(body) > 1 and all(map(_UNIT.fullmatch, body[0].filled)):
        dropped.append(body.pop(0))
    # Qualtrics puts each question's text and its identifier below the names.
    tagged = [k for k, row in enumerate(body[:2]) if row.filled[0].startswith('{"ImportId"')]
    for _ in range(tagged[0] + 1 if tagged else 0):
        dropped.append(body.pop(0))
    while len(body) > 1:
        last = body[-1]
        remark = shape.is_remark(last) and (len(last.cells) < shape.width or 0 in shape.numeric)
        if not remark or any(map(is_number, last.cells[1:])):
            break
        dropped.append(body.pop())
    count, doubtful = summary_rows(body)
    dropped += [body.pop() for _ in range(count)]
    if doubtful:
        warn(
            f"{source} ends, on line {doubtful.line}, with {doubtful.filled[:3]}, which is no sum "
            "or mean of the rows above and is kept as data. If it is a summary, delete it."
        )
    if dropped:
        warn(
            f"{source} has a comment, units or a summary on line "
            f"{listing(sorted(row.line for row in dropped))}, left out: {dropped[0].filled[:3]}."
        )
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


def split_header(
    grid: Grid,
    source: str,
    header: bool | None,
    skip_lines: int,
    keep_blank_rows: bool | None,
    missing: Collection[str],
    records: bool,
) -> tuple[list[str] | None, list[Row]]:
    """Return the column names, if there are any, and the rows of data at one width."""
    every = [row for row in grid.rows if row.line > skip_lines]
    rows, ragged = [row for row in every if any(row.cells)], grid.delimiter == WHITESPACE
    if not rows:
        raise ValueError(f"{source} is empty. Check how it was saved.")
    shape = Shape(rows, missing, ragged, records)
    rows, width = without_titles(rows, shape), shape.width
    header = is_header(rows[0], rows[1:], shape, source) if header is None else header
    names = rows[0].cells if header else None
    repeats = None if names is None or all(map(is_number, rows[0].filled)) else names
    body = [row for row in rows[int(header) :] if row.cells != repeats]
    body = _only_data(body, shape, header, source)
    if not body and records:
        return names, []
    if not body:
        raise ValueError(f"{source} has column names but no rows. Check how it was saved.")
    _require_rectangle(names, body, width, ragged, source)
    top = rows[0].line if keep_blank_rows else body[0].line
    blank = [row for row in every if not any(row.cells) and top < row.line < body[-1].line]
    doubtful = [row for row in blank if len(row.cells) > 1 or width == 1]
    if keep_blank_rows:
        body = sorted(body + blank)
    elif keep_blank_rows is None and doubtful:
        warn(
            f"{source} has an empty row on line {doubtful[0].line}, which is skipped. If it is a "
            "time point with nothing observed, pass `keep_blank_rows=True` to `lz.read_table`."
        )
    width = width if names is None else len(names)
    pad = [""] * width
    return names, [
        row if len(row.cells) == width else Row(row.line, (row.cells + pad)[:width]) for row in body
    ]

"""Tell a file's titles and header from its first rows of data."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise

from latentzoo.models.io.tables.cells import Row
from latentzoo.models.io.tables.numerals import is_number

_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?])$)")  # but not a spreadsheet's error
_SAMPLE = 200
_MOST_TITLES = 30


class Shape:
    """What the rows of data look like, judged by those past any titles."""

    def __init__(
        self, rows: list[Row], missing: Collection[str], ragged: bool, records: bool
    ) -> None:
        self.missing, self.ragged, self.named_records = missing, ragged, False
        later = rows[min(len(rows) // 2, _MOST_TITLES) :][:_SAMPLE]
        self.hashed = 2 * sum(row.cells[0].startswith("#") for row in later) > len(later) + 1
        later = [row for row in later if not self.is_comment(row)] or later
        lengths = Counter(len(row.cells) for row in later)
        self.width = max(lengths, key=lambda length: (lengths[length], length))
        filled = Counter(j for row in later for j, cell in enumerate(row.cells) if cell)
        self.used = [j for j, count in filled.items() if count > 0.3 * len(later)] or list(filled)
        self.numeric = [j for j in filled if _mostly_numbers(self.column(later, j))]
        self.named_records = records and 0 not in self.numeric

    def column(self, rows: list[Row], j: int) -> list[str]:
        """Return the cells of one column that are not missing."""
        cells = (row.cells[j] for row in rows if j < len(row.cells))
        return [cell for cell in cells if cell.casefold() not in self.missing]

    def is_comment(self, row: Row) -> bool:
        """Whether a row begins with a hash, in a file whose labels do not."""
        marked = not self.hashed and bool(_COMMENT.match(row.cells[0]))
        return marked and not (self.named_records and self.is_data(row))

    def is_data(self, row: Row) -> bool:
        """Whether a row has numbers, or gaps, wherever the others have numbers."""
        cells = [cell for j in self.numeric for cell in self.column([row], j)]
        has_every_number = not self.ragged and len(cells) == len(self.numeric)
        if not self.numeric or not (len(row.cells) == self.width or has_every_number):
            return False
        return all(map(is_number, cells)) if cells else len(row.filled) > 1

    def is_remark(self, row: Row) -> bool:
        """Whether a row is one piece of text in a table of several columns."""
        first = row.filled[0]
        if len(self.used) == 1 or is_number(first) or first.casefold() in self.missing:
            return False
        if self.ragged:  # words count as cells
            return len(row.cells) != self.width
        return len(row.filled) == 1 and (
            len(self.used) > 2 or row.cells.index(first) <= min(self.used)
        )


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)


def _as_names(row: Row, following: Row, shape: Shape) -> Row:
    """Undo what NumPy, R and units do to the row of names just above the data."""
    cells = row.cells
    if shape.is_comment(row) and cells[0] != "#":
        cells = [cells[0].lstrip("# "), *cells[1:]]
    elif shape.ragged and cells[0] == "#":
        cells = cells[1:] or cells
    if shape.ragged and len(cells) > shape.width:
        cells = re.split(r" (?![(\[])", " ".join(cells))
    if shape.is_comment(row):
        wordy = any(character.isalnum() for cell in cells for character in cell)
        return Row(row.line, cells) if len(cells) == shape.width and wordy else row
    # R leaves out the name of the row labels, which a title of as many words must not pass for.
    one_short = len(cells) + 1 == shape.width == len(following.cells) and following.cells[-1]
    labels = not is_number(following.cells[0]) or following.cells[0].isdecimal()
    if one_short and labels and following.line == row.line + 1 and (len(cells) > 1 or shape.ragged):
        cells = ["", *cells]
    return Row(row.line, cells)


def without_titles(rows: list[Row], shape: Shape) -> list[Row]:
    """Return the rows from the header, or else from the first row of data."""
    first_rows = enumerate(rows[:_MOST_TITLES])
    top = next((k for k, row in first_rows if shape.is_data(row) and not shape.is_comment(row)), 0)
    above = rows[:top]
    if above:
        above[-1] = _as_names(above[-1], rows[top], shape)
    names = [
        k
        for k, row in enumerate(above)
        if not (shape.is_remark(row) or any(map(is_number, row.cells)) or shape.is_comment(row))
        and len(row.cells) >= max(shape.used) + 1
        and len(row.filled) >= len(shape.used) - 1
    ]
    if names:  # of several, the first of the fullest; the rest may be units
        fullest = max(names, key=lambda k: len(above[k].filled))
        chosen = names[-1] if len(shape.used) == 1 else fullest
        return above[chosen:] + rows[top:]
    while len(rows) > 1 and (shape.is_remark(rows[0]) or shape.is_comment(rows[0])):
        rows = rows[1:]
    return rows


def is_header(first: Row, body: list[Row], shape: Shape, source: str) -> bool:
    """Whether the first row holds names. Numbers may be names too, so this can be unclear."""
    body = body[:_SAMPLE]
    numeric = [j for j in range(len(first.cells)) if _mostly_numbers(shape.column(body, j))]
    tops = {j: cell for j in numeric for cell in shape.column([first], j)}
    words = [cell for cell in tops.values() if not is_number(cell)]
    if 2 * len(words) >= max(len(tops), 1) or not (numeric or any(map(is_number, first.cells))):
        return True
    whole = [int(cell) for cell in tops.values() if cell.isdecimal()]
    if len(whole) + len(words) < len(tops) or len(set(whole)) < len(whole) or not whole:
        unclear = bool(words)
    else:
        below = [c for j, top in tops.items() if top.isdecimal() for c in shape.column(body, j)]
        sizes = [int(cell) for cell in below if cell.lstrip("-").isdecimal()]
        fractional, labels = len(sizes) < 0.1 * len(below), shape.column(body, 0)
        counted = all(map(str.isdecimal, labels)) and all(
            int(a) < int(b) for a, b in pairwise(labels)
        )
        indexed = not first.cells[0] and len(labels) == len(body) and (counted or 0 not in numeric)
        positions = whole == list(range(len(whole)))
        if indexed or (positions and ((fractional and len(whole) > 1) or words)):
            return True
        remote = len(whole) > 1 and (fractional or min(whole) > 3 * max(sizes) + 10)
        numbered = whole == list(range(1, len(whole) + 1)) and (
            len(whole) > 4 or len(whole) > max([2, *sizes])
        )
        unclear = bool(words) or remote or numbered or (positions and len(whole) > 2)
    if unclear:
        raise ValueError(
            f"{source} begins, on line {first.line}, with {first.cells[:4]}, which may be column "
            "names or data. Pass `header=True` or `header=False` to `lz.read_table`."
        )
    return False

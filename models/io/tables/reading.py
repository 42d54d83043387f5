"""Tables from files, as people really save them."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.models.common.checks import choice, listing, warn, whole_number
from latentzoo.models.common.oddities import describe_codes, missing_codes
from latentzoo.models.io.tables.cells import read_grid
from latentzoo.models.io.tables.labels import set_labels_aside
from latentzoo.models.io.tables.layout import split_header
from latentzoo.models.io.tables.numerals import (
    MISSING,
    is_number,
    plain_floats,
    required_marks,
    to_floats,
)


def _decimal_mark(
    cells: list[str], in_file: Collection[str], delimiter: str | None, where: str
) -> str:
    """Choose between a decimal point and a decimal comma for one column of numbers."""
    marks = required_marks(cells)
    if len(marks) == 1:
        return next(iter(marks))
    if marks:
        raise ValueError(
            f"{where} has both {marks['.']!r} and {marks[',']!r}. Use one decimal mark throughout."
        )
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not marked or (delimiter is None and "," not in marked[0]):
        return "."
    if len(in_file) == 1:
        return next(iter(in_file))
    # All that is left is spelled like 1.234 or 1,234.
    mark = "," if "," in marked[0] else "."
    if mark == ",":
        is_decimal = delimiter == ";"
    else:  # 1.272 beside 448 is a thousand, unless commas are taken
        bare = [cell.lstrip("+-") for cell in cells if "." not in cell]
        small = delimiter != ";" and len(marked) < 6 and all(len(cell) < 2 for cell in bare)
        is_decimal = delimiter == "," or not bare or small
    if is_decimal and all(mark in cell for cell in marked):
        return mark
    raise ValueError(
        f"{where} has {marked[0]!r}, whose {mark!r} may mark decimals or thousands. Pass "
        '`decimal="."` or `decimal=","` to `lz.read_table`.'
    )


def _holds_numbers(cells: list[str], lines: Iterable[int], where: str) -> bool:
    """Tell numbers from text, and refuse numbers with a few words among them."""
    if plain_floats(cells) is not None:
        return True
    words = [(line, cell) for line, cell in zip(lines, cells, strict=True) if not is_number(cell)]
    if words and 2 * len(words) < len(cells):
        raise ValueError(
            f"{where} holds numbers, but {words[0][1]!r} on line {words[0][0]}. Correct it, or "
            f"pass `missing=[{words[0][1]!r}]` or `text=` to `lz.read_table`; for a line above "
            "the header, pass `skip_lines=`."
        )
    return not words


def find_column(name: Hashable, names: Sequence[Hashable], argument: str) -> Hashable:
    """Return the column that an argument names, ignoring case if that is unambiguous."""
    for candidates in (
        [other for other in names if other == name],
        [other for other in names if str(other).casefold() == str(name).strip().casefold()],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(f"`{argument}` names {name!r}, but the columns are {listing(names)}.")


def read_frame(
    path: str | PathLike[str],
    argument: str,
    *,
    index: Any = None,
    text: Iterable[Hashable] = (),
    only: Callable[[str], bool] | None = None,
    records: bool = False,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Iterable[Any] = (),
    skip_lines: int = 0,
    keep_blank_rows: bool | None = None,
) -> pd.DataFrame:
    """Do the work of `read_table` for a builder's `argument`; `only` these may be numbers.

    A file of `records` may have no rows, and a row's first name may begin with a hash.
    """
    file = Path(path).expanduser()
    source = f"`{argument}` ({file.name})"
    absent = MISSING | {str(code).strip().casefold() for code in missing}
    grid = read_grid(file, source, sheet, encoding, delimiter, decimal)
    given, body = split_header(grid, source, header, skip_lines, keep_blank_rows, absent, records)
    if not body:
        return pd.DataFrame(columns=given)
    lines = np.array([row.line for row in body])
    columns = zip(*(row.cells for row in body), strict=True)
    found = [(given[j] if given else "", cells) for j, cells in enumerate(columns)]
    edges = [j for j, (name, cells) in enumerate(found) if name or any(cells)]
    found = [found[j] for j in edges] if given else found[edges[0] : edges[-1] + 1]
    names: list[Hashable] = [
        j if not given else " ".join(name.split()) or ("" if j == 0 else f"column {j + 1}")
        for j, (name, _) in enumerate(found)
    ]
    if len(set(names)) < len(names):
        repeated = sorted({str(name) for name in names if names.count(name) > 1})
        raise ValueError(
            f"{source} has more than one column named {listing(repeated)}. Rename one."
        )
    as_text = {find_column(name, names, "text") for name in text}
    as_text |= {name for name in names if only and not only(str(name))}
    spelled, present = {}, {}
    for name, (_, cells) in zip(names, found, strict=True):
        seen = np.array([cell.casefold() not in absent for cell in cells])
        values = [cell for cell, is_seen in zip(cells, seen, strict=True) if is_seen]
        where = f"{source}, column {name!r},"
        if name not in as_text and _holds_numbers(values, lines[seen], where):
            present[name] = seen, values, where
        # Among words, "none" and "-" are words too.
        unknown = absent if name in present else absent - {"none", "null", ".", "-", "?"}
        spelled[name] = [None if cell.casefold() in unknown else cell for cell in cells]
    marks = {mark for _, values, _ in present.values() for mark in required_marks(values[:2000])}
    data: dict[Hashable, Any] = {}
    for name in names:
        if name not in present:
            data[name] = pd.Series(spelled[name], dtype="str")
            continue
        seen, values, where = present[name]
        plain = plain_floats(values) if "," not in {decimal, *marks} else None
        settled = plain is not None and (marks or grid.delimiter == ",")
        mark = decimal or ("." if settled else _decimal_mark(values, marks, grid.delimiter, where))
        if plain is None or mark == ",":
            if wrong := [cell for cell in values if not is_number(cell, mark)]:
                raise ValueError(
                    f"{where} has {wrong[0]!r}, which is no number if `decimal` is {mark!r}."
                )
            plain = to_floats(values, mark)
        data[name] = np.full(len(body), np.nan)
        data[name][seen] = plain
    frame = pd.DataFrame(data)
    for code in missing:  # -999 also stands for -999.0
        if is_number(str(code), "."):
            frame = frame.replace(float(code), np.nan)
    if index is not False:
        if index is None:
            label = set_labels_aside(frame, spelled, source)
        else:
            label = find_column(index, names, "index")
        if label is not None:
            frame = frame.set_index(label).rename_axis(label if given and label else None)
    positional = [str(name) for name in frame] == [str(j) for j in range(frame.shape[1])]
    return frame.set_axis(range(frame.shape[1]), axis=1) if positional or not given else frame


def read_table(
    path: str | PathLike[str],
    *,
    index: Hashable | None = None,
    text: Iterable[Hashable] = (),
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Iterable[Any] = (),
    skip_lines: int = 0,
    keep_blank_rows: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated or xlsx file, working out how it was saved.

    Builders call this when they are given a path. Every argument but `path` settles something
    that is otherwise detected; where a file is ambiguous, the error names the one to pass.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped.
    index : label or False, optional
        The column that labels the rows. By default one whose values are identifiers or times does,
        and other such columns become text. False keeps every number a number.
    text : sequence of labels
        Columns to keep as text.
    header : bool, optional
        Whether the first row below any titles holds the column names.
    sheet : str or int, optional
        Needed if a workbook has several that are filled.
    encoding : str, optional
        Such as "cp1251".
    delimiter : str, optional
        One character; " " stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    missing : sequence
        Codes for a missing value, besides empty cells, NA, n/a, NaN, null and the like.
    skip_lines : int
        Lines to ignore at the top.
    keep_blank_rows : bool, optional
        Whether an empty row inside the table is a row of missing values. By default it is skipped.

    Returns
    -------
    pandas.DataFrame
        Columns of floats with NaN where missing, and columns of text. Dates stay text.

    Examples
    --------
    >>> import latentzoo as lz, pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "assay.csv"
    >>> _ = path.write_text("An assay\\n\\nID;Dose;Sugar\\na;0,75;96\\nb;1,5;n/a\\n", "utf-16")
    >>> lz.read_table(path).to_numpy().tolist()
    [[0.75, 96.0], [1.5, nan]]
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`path` is a {type(path).__name__}. Pass the name of a file.")
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ValueError(
            f'`delimiter` is {delimiter!r}. Pass one character, or " " for whitespace.'
        )
    if header is not None and not isinstance(header, bool):
        raise ValueError(f"`header` is {header!r}. Pass True or False; `skip_lines` skips lines.")
    frame = read_frame(
        path,
        "path",
        index=index,
        text=[text] if isinstance(text, str) else text,
        header=header,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=None if decimal is None else choice(decimal, "decimal", ".,"),
        missing=[missing] if isinstance(missing, str | int | float) else list(missing),
        skip_lines=whole_number(skip_lines, "skip_lines", least=0),
        keep_blank_rows=keep_blank_rows,
    )
    numbers = frame.select_dtypes("float")
    if codes := missing_codes(numbers.to_numpy()):
        found, values = describe_codes(codes, numbers.columns)
        warn(f"`path` ({Path(path).name}) has {found}. If that is a code, pass `missing={values}`.")
    return frame

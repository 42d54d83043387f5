"""A file as rows of text cells: its container, encoding and delimiter."""

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from latentzoo.models.common.checks import listing, warn
from latentzoo.models.io.tables.numerals import is_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE = 300  # lines from which the delimiter is judged
WHITESPACE = " "


class Row(NamedTuple):
    """The trimmed cells of one line."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


class Grid(NamedTuple):
    """Every row of a file, and what separated its cells: None in a workbook."""

    rows: list[Row]
    delimiter: str | None


def _guess_code_page(raw: bytes, source: str) -> str:
    from charset_normalizer import from_bytes

    western = raw.decode("cp1252", errors="replace")
    # Other scripts, read as Western European, come out as runs of accented letters.
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f\xa0]{3}", western):
        encoding = "cp1252"
    else:
        lines = b"\n".join(line for line in raw.splitlines() if not line.isascii())
        match = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
        encoding = "latin-1" if match is None else match.encoding
    word = re.search(r"\w*[^\x00-\x7f]+\w*", raw.decode(encoding, errors="replace"))
    warn(
        f"{source} is not Unicode and was read as {encoding}, which gives "
        f"{word.group() if word else ''!r}. Numbers are unaffected; if labels look wrong, pass "
        "`encoding=` to `lz.read_table`."
    )
    return encoding


def _decode(raw: bytes, encoding: str | None, source: str) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "")
    if not encoding and raw[:2000].count(0) > len(raw[:2000]) // 5:
        encoding = "utf-16-be" if raw[:2000:2].count(0) > raw[1:2000:2].count(0) else "utf-16-le"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = "\0" if b"\0" in raw else raw.decode(_guess_code_page(raw, source))
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(
            f"{source} cannot be decoded ({error}). Pass its `encoding=` to `lz.read_table`."
        ) from None
    if "\0" in text.rstrip("\0") or text == "\0":
        raise ValueError(f"{source} is not a text file or a workbook. Save it as CSV or xlsx.")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _split(text: str, delimiter: str, quoting: Any = csv.QUOTE_MINIMAL) -> list[Row]:
    if delimiter == WHITESPACE:
        text = re.sub(r"(?m) +$", "", text.replace("\t", " "))
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, quoting=quoting
    )
    rows = [Row(reader.line_num, [cell.strip() for cell in cells] or [""]) for cells in reader]
    if rows and len(rows) < rows[-1].line:
        # A cell runs over several lines. If each of them is a whole row, the quote was a stray.
        lines = _split(text, delimiter, csv.QUOTE_NONE)
        if len({len(row.cells) for row in lines if any(row.cells)}) == 1:
            return lines
    return rows


def _find_delimiter(lines: list[str], decimal: str | None, source: str) -> str:
    sample = "\n".join(lines[:1] + [line for line in lines[1:] if not line.startswith("#")])
    scores, tables = {}, {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE):
        rows = tables[delimiter] = [row.cells for row in _split(sample, delimiter)]
        # The later rows, since titles and headers come first.
        later = rows[min(len(rows) // 2, 20) :]
        if sum(len(row) > 1 for row in later) > len(later) / 2 and delimiter != decimal:
            cells = [cell for row in later for cell in row if cell]
            scores[delimiter] = sum(map(is_number, cells)) / max(len(cells), 1)
    if not scores:
        return "\t"
    best = max(scores, key=scores.__getitem__)
    first = next(iter(scores))
    if first not in {",", WHITESPACE}:
        # Tabs may be only padding, or stand in for spaces.
        ragged = len({len(row) for row in tables[first]}) > 1
        spaced = any(re.search(r"\d +[-+.\d]", cell) for row in tables[first] for cell in row)
        padding = first == "\t" and scores[best] > scores[first] and (best != WHITESPACE or spaced)
        even = len({len(row) for row in tables[WHITESPACE]}) == 1
        return best if padding else WHITESPACE if first == "\t" and ragged and even else first
    if first == "," and best == WHITESPACE and len({len(row) for row in tables[","]}) == 1:
        width = Counter(map(len, tables[WHITESPACE])).most_common(1)[0][0]
        headed = not any(map(is_number, tables[","][0])) and len(tables[WHITESPACE][0]) != width
        best = "," if headed else best
    if best == "," and decimal is None:
        numeric = [row for row in tables[","] if any(map(is_number, row))]
        pairs = [re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(row)) for row in numeric]
        if numeric and all(pairs) and not re.search(r"\d, ", sample):
            above = tables[","][: tables[","].index(numeric[0])]
            if not above or (len(above[-1]) > 1 and ", " in sample):
                raise ValueError(
                    f"{source} has lines such as {','.join(numeric[0])!r}, which may be two "
                    'columns or one with a decimal comma. Pass `delimiter=","` or '
                    '`decimal=","` to `lz.read_table`.'
                )
            return "," if any(len(row) > 1 for row in above) else "\t"
    return best


def _workbook(raw: bytes, sheet: str | int | None, source: str) -> list[Row]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(raw), data_only=True)
        formulas = load_workbook(io.BytesIO(raw))
    except (KeyError, OSError, ValueError, zipfile.BadZipFile):
        raise ValueError(f"{source} is an archive but not xlsx. Save it as CSV or xlsx.") from None
    sheets = {page.title: page for page in book.worksheets}
    filled = [
        name
        for name, page in sheets.items()
        if page.sheet_state == "visible" and any(v is not None for row in page.values for v in row)
    ]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet is None and len(filled) < 2:
        sheet = (filled or list(sheets))[0]
    if sheet not in sheets:
        raise ValueError(
            f"{source} has the sheets {listing(sheets)}. Pass one as `sheet=` to `lz.read_table`."
        )
    for row in formulas[sheet].iter_rows():
        for cell in row:
            stored = sheets[sheet][cell.coordinate]
            if cell.data_type == "f" and stored.value is None and stored.data_type == "n":
                raise ValueError(
                    f"{source} has a formula in {cell.coordinate} whose value was never computed. "
                    "Open and save the workbook in a spreadsheet program."
                )
    return [
        Row(line, ["" if value is None else str(value).strip() for value in values])
        for line, values in enumerate(sheets[sheet].values, 1)
    ]


def read_grid(
    path: Path,
    source: str,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
) -> Grid:
    """Read a file by its content. `source` names it in messages."""
    if not path.is_file():
        raise FileNotFoundError(f"{source} is not a file: nothing was found at {str(path)!r}.")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError) as error:
            raise ValueError(f"{source} is a damaged gzip file ({error}). Copy it again.") from None
    if raw.startswith(b"PK\x03\x04"):
        return Grid(_workbook(raw, sheet, source), None)
    text = _decode(raw, encoding, source)
    if hint := re.match(r'"?sep=(.)"?[^\n]*', text):  # as Excel reads and some programs write
        delimiter, text = delimiter or hint.group(1), text[hint.end() :]
    if vest := re.match(r"(?s)\s*(?:%!VEST[^\n]*|/\w).*?(?m:^/Matrix)", text):  # FSL's matrices
        delimiter, text = WHITESPACE, "\n" * vest.group().count("\n") + text[vest.end() :]
    lines = [line for line in text.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    evenly_tabbed = len({line.count("\t") for line in lines}) == 1 and "\t" in lines[0]
    if ".tsv" in path.name.lower() and evenly_tabbed:
        delimiter = delimiter or "\t"  # as the format says, whatever commas and spaces it holds
    try:
        delimiter = delimiter or _find_delimiter(lines, decimal, source)
        rows = _split(text, delimiter)
        if text.count('"') % 2 and any("\n" in cell for row in rows for cell in row.cells):
            raise csv.Error("a quote is never closed")
        return Grid(rows, delimiter)
    except csv.Error as error:
        raise ValueError(
            f"{source} cannot be split into cells ({error}). Check its quotes."
        ) from None

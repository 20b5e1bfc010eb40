"""One column of labels from delimited text, however a spreadsheet saved it.

The number of rows is known, which settles most doubts about titles and headers. What it cannot settle is refused:
labels that are off by one row would go unnoticed.
"""

# No library passes our tests. csv.Sniffer, pandas and CleverCSV cut up a single column in which some labels hold a
# comma, and DuckDB takes its first label for a header. None can use the number of rows, or refuses in doubt.

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from daskjl.errors import InputError
from daskjl.spelling import option

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

SEPARATORS = "\t;,| "
NO_SEPARATOR = "\x1f"
MOST_HEADING_LINES = 20
SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
MISSING = frozenset({"", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", *SPREADSHEET_ERRORS})
LABEL_HEADERS = frozenset({"label", "labels", "class", "classes", "target", "y"})

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[iI]nf)")
_HEADER_LIKE = re.compile(r"y|\D*(label|class|target|type|categor|group|cluster|outcome|status|name)\D*", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def decode(content: bytes, name: str) -> tuple[str, bool]:
    """Text as editors save it, in UTF-8, UTF-16 or Windows-1252; and whether the last had to be guessed."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text, is_guess = content.decode(encoding), False
    except UnicodeDecodeError:
        runs = re.findall(rb"[\x80-\xff]+|[\x00-\x7f]+", content) if encoding == "utf-8" else [b"\0"]
        text, is_guess = "".join(map(_decode_run, runs)), True
    if "\0" in text or (b"\0" in content and text.strip("\ufeff") and not re.search(r"[\r\n,;\t]", text)):
        raise InputError(f"{name} is not text, or is cut short. Save it as UTF-8.")
    return text.lstrip("\ufeff"), is_guess


def _decode_run(run: bytes) -> str:
    """A file that two programs have added to may hold one word in both encodings."""
    try:
        return run.decode()
    except UnicodeDecodeError:
        return run.decode("cp1252", errors="backslashreplace")


class Line(NamedTuple):
    number: int
    cells: list[str]


def read_column(content: bytes, name: str, rows: int, column: str | None) -> tuple[list[str | None], list[str]]:
    """The `rows` labels, None where one is missing, and notes on how the file was read."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or an archive, not text. Save the labels as CSV or .npy.")
    text, is_guess = decode(content, name)
    # Any code page keeps equal labels equal and others apart, so a wrong guess changes no figure.
    notes = [f"{name} is not UTF-8, so it was read as Windows-1252. Only the labels' spelling may be off."] * is_guess
    lines = _split(text, name)
    if len(lines) == 1:
        lines = [Line(lines[0].number, [cell]) for cell in lines[0].cells if cell]
    start = _named_header(lines, column)
    if start is None:
        start = _first_data_line(lines, name, rows)
    body = lines[start:]
    if len(body) != rows:
        raise _wrong_length(lines, start, name, rows)
    chosen = _choose_column(_header(lines, start), body, name, column, notes)
    cells = [line.cells[chosen] for line in body]
    labels = {cell: None if cell in MISSING else plain_label(cell) for cell in set(cells)}
    return [labels[cell] for cell in cells], notes


def plain_label(text: str) -> str:
    """One spelling for a whole number, so that 1, +1, 1.0 and 1.0e+00 are one class. 1.000 may be a thousand."""
    text = _trimmed(text)
    if re.fullmatch(r"[+-]?(0|[1-9]\d{0,14})([.,](?!000$)0+|(\.\d+)?[eE][+-]?\d{1,2})?", text):
        number = float(text.replace(",", "."))
        if number.is_integer():
            return str(int(number))
    return text


def pick_column(names: list[str], column: str, name: str) -> int:
    """The position of a column given by name, or by number from 1."""
    for spelling in (str, str.casefold):
        found = [position for position, known in enumerate(names) if spelling(known) == spelling(column)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{name} is ambiguous: {len(found)} columns are named {column!r}. Give its number.")
    if column.isdecimal() and 1 <= int(column) <= len(names):
        return int(column) - 1
    raise InputError(f"{name} has no column {column!r}. Its columns are {_listing(names, range(len(names)))}.")


def _trimmed(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).strip())


def _split(text: str, name: str) -> list[Line]:
    """The lines that are not blank, all of one width."""
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    separator = declared[1] if declared else _find_separator(text)
    try:
        lines = _parse(text, separator)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as CSV ({error}). Look for a quote that is never closed.") from error
    if not lines:
        raise InputError(f"{name} holds no labels: it is empty.")
    width = max(len(line.cells) for line in lines)
    return [Line(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def _parse(text: str, separator: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    lines = (Line(reader.line_num, [_trimmed(cell) for cell in cells]) for cells in reader)
    return [line for line in lines if any(line.cells)]


def _find_separator(text: str) -> str:
    """The one that splits every line below the titles. A comma in only some labels of one column is part of them."""
    for separator in SEPARATORS:
        try:
            lines = _parse(text, separator) if separator in text else []
        except csv.Error:
            continue
        split = [len(line.cells) > 1 for line in lines]
        if not any(split[: MOST_HEADING_LINES + 1]):
            continue
        numbered = _is_identifier([line.cells[0] for line in lines[len(lines) // 2 :]])
        all_split = all(split[min(MOST_HEADING_LINES, len(lines) // 2) :])
        # After a row number or a name, some writers drop empty cells. Spaces separate nothing else.
        if (numbered and 2 * sum(split) > len(split)) or (all_split and separator != " "):
            return separator
    return NO_SEPARATOR


def _named_header(lines: list[Line], column: str | None) -> int | None:
    """Where the data starts, if `column` names a cell of the header."""
    if column is None or column.isdecimal():
        return None
    top = range(min(len(lines), MOST_HEADING_LINES))
    naming = [at for at in top if column.casefold() in (cell.casefold() for cell in lines[at].cells)]
    # A title may repeat the column's name; a label that recurs is no header.
    return naming[-1] + 1 if 1 <= len(naming) <= 2 and _is_heading(lines, naming[-1]) else None


def _first_data_line(lines: list[Line], name: str, rows: int) -> int:
    headings = 0
    while headings < min(len(lines) - 1, MOST_HEADING_LINES) and _is_heading(lines, headings):
        headings += 1
    spare = len(lines) - rows
    if not 0 <= spare < headings:
        return headings
    # The count says that data starts at a line that resembles no other: a class of one row, or a header after all?
    if any(_is_surely_heading(lines, at) for at in range(spare, headings)):
        return headings
    if spare and (_names_labels(lines[spare - 1]) or sum(map(bool, lines[spare - 1].cells)) > 1):
        return spare
    columns = zip(*(line.cells for line in lines[spare + 1 :]), strict=True)
    line = lines[spare]
    if all(1 in Counter(cells).values() for cells in columns if any(cells)) and not _names_labels(line):
        return spare
    raise InputError(
        f"{name} is ambiguous: line {line.number} ({_shown(line)}) may be a header, which leaves {rows - 1} labels "
        f"for {rows} rows, or the only label of its class. Add the missing label, or put a header 'label' above it."
    )


def _is_heading(lines: list[Line], at: int) -> bool:
    """Whether no cell of the line resembles those below it."""
    if _is_surely_heading(lines, at):
        return True
    cells = lines[at].cells
    for position, cell in enumerate(cells):
        below = [line.cells[position] for line in lines[at + 1 :]]
        if cell and (cell in MISSING or cell in below or (_NUMBER.fullmatch(cell) and _is_numeric(below))):
            return False
    return True


def _is_surely_heading(lines: list[Line], at: int) -> bool:
    """Text above numbers, a word such as `label` that never recurs, or the unnamed index that pandas and R write."""
    above_numbers = holds_a_label = False
    for position, cell in enumerate(lines[at].cells):
        below = [line.cells[position] for line in lines[at + 1 :]]
        is_text = cell not in MISSING and not _NUMBER.fullmatch(cell)
        if cell in below:
            holds_a_label |= is_text
        elif cell.casefold() in LABEL_HEADERS or (not cell and position == 0 and _is_identifier(below)):
            return True
        else:
            above_numbers |= is_text and _is_numeric(below)
    return above_numbers and not holds_a_label


def _names_labels(line: Line) -> bool:
    return any(_HEADER_LIKE.fullmatch(cell) for cell in line.cells)


def _is_numeric(cells: list[str]) -> bool:
    present = set(cells) - MISSING
    return bool(present) and all(_NUMBER.fullmatch(cell) for cell in present)


def _is_identifier(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)


def _header(lines: list[Line], start: int) -> list[str]:
    width = len(lines[0].cells)
    header = lines[start - 1].cells if start else [""] * width
    filled = [position for position in range(width) if any(line.cells[position] for line in lines[start:])]
    if len(filled) > 2 and filled[-1] == width - 1 and all(header[:-1]) and not header[-1]:
        # R's write.table leaves the row names without a header cell.
        return ["", *header[:-1]] if _is_identifier([line.cells[0] for line in lines[start:]]) else header
    return header


def _choose_column(header: list[str], body: list[Line], name: str, column: str | None, notes: list[str]) -> int:
    if column is not None:
        return pick_column(header, column, name)
    columns = [[line.cells[position] for line in body] for position in range(len(header))]
    filled = [position for position, cells in enumerate(columns) if any(cells)]
    if len(filled) == 1:
        return filled[0]
    classes = [position for position in filled if not _is_identifier(columns[position])]
    varied = [position for position in classes if len(set(columns[position])) > 1]
    named = [position for position in filled if header[position].casefold() in LABEL_HEADERS]
    # A header that covers only some columns may belong to labels that the separator has cut in two.
    for candidates in (named if all(header[position] for position in varied) else [], varied):
        if len(candidates) == 1:
            notes.append(f"The labels are column {_listing(header, candidates)} of {name}.")
            return candidates[0]
    raise InputError(
        f"{name} is ambiguous: the labels could be in any of the columns {_listing(header, varied or filled)}. "
        f"Choose one with {option('label_column')}."
    )


def _wrong_length(lines: list[Line], start: int, name: str, rows: int) -> InputError:
    count = len(lines) - start
    message = f"{name} has {count} labels, but the source has {rows} rows. Give one label for each row, in order."
    if start:
        message += f" Line {lines[start - 1].number} ({_shown(lines[start - 1])}) was taken as the header."
    elif count == rows + 1:
        message += f" If line {lines[0].number} ({_shown(lines[0])}) is a header, change it to 'label'."
    if 0 < count < rows and lines[-1].number - lines[start].number >= count:
        message += " Blank lines do not count: write NA for a row without a label."
    return InputError(message)


def _shown(line: Line) -> str:
    return repr(", ".join(filter(None, line.cells))[:60])


def _listing(names: list[str], positions: range | list[int]) -> str:
    shown = [
        f"{position + 1} ({names[position]!r})" if names[position] else str(position + 1) for position in positions
    ]
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")

"""From a file to its text, in whatever encoding it was saved, and from CSV text to a header and records."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from hoadi_petsc.errors import InputError
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.numerals import is_number

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a workbook (xlsx, ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls)",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 26))]
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_CELLS = 10_000_000
# Above a full worksheet, whose empty rows are sometimes saved too.
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 1_000_000
HEADER_LINES = 100
_HEADER_CHARACTERS = 100_000
_DELIMITERS = ",;\t|"
_MAX_NAME_LENGTH = 60
# How surely a cell is the name of a column, from 0 to 1.
Weight = Callable[[str], float]


class Text(NamedTuple):
    content: str
    notes: list[str]


def read_text(path: str | Path, form: str, max_bytes: int) -> Text:
    """Read a file or a pipe. `form` names what it should hold, such as 'CSV', for messages."""
    return text_of(path, read_bytes(path, form, max_bytes), form)


def text_of(path: str | Path, data: bytes, form: str) -> Text:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}, not text. Save it as {form}.")
    content, notes = _decode(path, data)
    # Joined files carry a mark at each seam, and DOS tools end a file with Ctrl-Z.
    content = content.replace("\ufeff", "").rstrip("\x1a")
    if any(control in content for control in _CONTROLS):
        raise InputError(f"{path} holds binary data, not text. Save it as {form} in UTF-8.")
    if not content.strip():
        raise InputError(f"{path} is empty. Give a {form} file that holds the values.")
    return Text(content, notes)


def read_bytes(path: str | Path, form: str, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe has no size to ask for, so read one byte past the limit.
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the {form} file itself.") from None
    except PermissionError:
        raise InputError(f"no permission to read {path}. Change its mode, or use a copy.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}. Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes // 10**6} MB for a {form} file. "
            "Check that it is the right file, or split it."
        )
    return data


def _decode(path: str | Path, data: bytes) -> Text:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    encoding = marked or _unmarked_encoding(data[:4096])
    try:
        return Text(data.decode(encoding), [])
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"{path} starts as {encoding.upper()} text, but breaks at byte {error.start:,}: "
                "it is cut short or binary. Save it again as UTF-8."
            ) from None
    # Digits and names are the same in every Windows code page, so a wrong guess cannot change a price.
    note = f"{path} is not UTF-8, and was read as Windows-1252. If its text looks wrong, save it as UTF-8."
    return Text(data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), [note])


def _unmarked_encoding(start: bytes) -> str:
    """Latin text in UTF-16 has a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def starts_with_hash(self) -> bool:
        return self.cells[0].lstrip().startswith("#")


class Table(NamedTuple):
    """A file's empty lines are left out. A workbook has no delimiter, and in Python every record is a row."""

    delimiter: str
    titles: list[Record]
    header: Record
    records: list[Record]
    is_file: bool = True


@lru_cache(maxsize=4096)
def words_of(written: str) -> tuple[str, ...]:
    plain = unicodedata.normalize("NFKC", written.strip()[:_MAX_NAME_LENGTH])
    # 'rate (%)' must not pass for 'rate': its numbers are a hundred times as large.
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).replace("%", " percent ")
    return tuple(re.findall(r"[^\W_]+", plain.casefold()))


def key_of(written: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(words_of(written))


def listed(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:10])) + (f" and {len(lines) - 10:,} more" if len(lines) > 10 else "")


def header_merit(cells: list[str], weight: Weight) -> tuple[bool, float, bool, int]:
    """Highest for the line with the most known names; failing that, the most cells."""
    filled = [cell for cell in cells[:MAX_COLUMNS] if cell.strip()]
    # A row may hold a T or a K too, but among numbers.
    known = max(0, sum(map(weight, filled)) - sum(map(is_number, filled)))
    # NumPy writes its header after a #, so such a line is only the second choice.
    is_plain = not (cells and cells[0].lstrip().startswith("#"))
    # Split at its decimal commas, a line would have more cells, but with the true separator inside them.
    return is_plain and known > 1, known, is_plain, sum(not re.search(r"\S[;\t|]|[;\t|]\S", cell) for cell in filled)


def split_table(path: str | Path, text: str, weight: Weight, most_rows: int = MAX_ROWS) -> Table:
    most_lines, most_cells = max(MAX_LINES, 2 * most_rows), max(MAX_CELLS, 12 * most_rows)
    if max(text.count("\n"), text.count("\r")) > most_lines:
        raise InputError(f"{path} has more than the limit of {most_lines:,} lines. Split it.")
    lines = list(io.StringIO(text, newline=""))
    if (longest := max(map(len, lines))) > MAX_LINE_LENGTH:
        number = [len(line) for line in lines].index(longest) + 1
        raise InputError(
            f"{path}, line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
            "Give one option on each line."
        )
    delimiters = _DELIMITERS
    if stated := re.match(r'"?sep=(.)"?[\s,;]*$', lines[0], re.IGNORECASE):
        delimiters, lines[0] = stated[1].strip('"\r') or delimiters, "\n"
    # The module's own limit is below a long list of exercise times, and is shared by the whole process.
    usual_limit = csv.field_size_limit(MAX_LINE_LENGTH)
    try:
        delimiter, start = _find_header(lines, delimiters, weight)
        above = (Record(index + 1, _first_cells([line], delimiter)) for index, line in enumerate(lines[:start]))
        titles = [title for title in above if "".join(title.cells).strip()]
        records = list(itertools.islice(_records(path, lines, start, delimiter, most_cells), most_rows + 2))
    finally:
        csv.field_size_limit(usual_limit)
    if not records:
        raise InputError(f"{path} has no cell filled in. Give a header, and one option on each row.")
    if len(records) > most_rows + 1:
        raise InputError(f"{path} has more than the limit of {most_rows:,} rows. Split it.")
    return Table(delimiter, titles, records[0], records[1:])


def _first_cells(lines: list[str], delimiter: str) -> list[str]:
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " "), [])


def _find_header(lines: list[str], delimiters: str, weight: Weight) -> tuple[str, int]:
    """The separator, and the header's line."""
    head = io.StringIO("".join(lines[:HEADER_LINES])[:_HEADER_CHARACTERS], newline="").readlines()

    def merit(candidate: tuple[str, int]) -> tuple[bool, float, bool, int]:
        delimiter, start = candidate
        # A header's cell may be wrapped over a few lines.
        return header_merit(_first_cells(head[start : start + 10], delimiter), weight)

    return max(((mark, start) for start in range(len(head)) for mark in delimiters), key=merit)


def _records(path: str | Path, lines: list[str], start: int, delimiter: str, most_cells: int) -> Iterator[Record]:
    # Spaces are kept as written, unless they would hide an opening quote.
    spaced = re.compile(f'{re.escape(delimiter)} +"')
    skip_spaces = delimiter != " " and any(spaced.search(line) for line in lines if '"' in line)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=skip_spaces)
    done, width, total = start, 0, 0
    try:
        for cells in reader:
            first, done = done, start + reader.line_num
            if len(cells) > MAX_COLUMNS:
                raise InputError(
                    f"{path}, line {first + 1} has {len(cells):,} cells; the limit is {MAX_COLUMNS:,}. "
                    "Remove the columns that are not needed."
                )
            if done > first + 1:
                _check_wrapped(lines[first:done], delimiter, skip_spaces, width)
            if "".join(cells).strip():
                width = width or len(cells)
                if (total := total + max(width, len(cells))) > most_cells:
                    raise InputError(f"{path} has more than the limit of {most_cells:,} cells. Split it.")
                yield Record(first + 1, cells)
    except csv.Error:
        number = (first if done == start + reader.line_num else done) + 1
        raise InputError(
            f"{path}, line {number}: a quote in {shown(lines[number - 1].strip())} is not closed, and takes "
            'in the lines below. Close it; inside a quoted cell, write a quote as "".'
        ) from None


def _check_wrapped(lines: list[str], delimiter: str, skip_spaces: bool, width: int) -> None:
    """A record may span lines, but a stray quote must not swallow the rows below it."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=skip_spaces, strict=True))
    if width > 1 and sum(line.count(delimiter) >= width - 1 for line in lines) > 1:
        raise csv.Error("whole rows stand between two quotes")

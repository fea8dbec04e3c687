"""The text of an input file, in whatever encoding it was saved."""

import codecs
from pathlib import Path
from typing import NamedTuple

from hoadi_petsc.errors import InputError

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

"""Text as editors and spreadsheets save it: with a byte-order mark, as UTF-16, or in a Windows code page."""

import codecs
import re

from daskjl.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, name: str) -> tuple[str, bool]:
    """The text, and whether Windows-1252 had to be guessed."""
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

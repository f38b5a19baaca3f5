"""From the bytes of a file to its text."""

import codecs
import re

from hawkax.core.errors import InputError
from hawkax.io.formats import code_pages

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_STRAY = re.compile(r"[\udc80-\udcff]")
_SAMPLE = 65_536


def decode(data: bytes, source: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line feeds, and the name of the code page if it had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    guess = None
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"encoding= (--encoding) is {encoding!r}, which is unknown") from None
    except UnicodeError as error:
        if known:
            before = data[: getattr(error, "start", 0)].decode(known, "ignore")
            line = before.count("\n") + 1
            remedy = "the file is damaged" if marked else "give another encoding= (--encoding)"
            raise InputError(f"{source}, line {line}: not valid {known}; {remedy}") from None
        text, guess = _guess(data)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if len(_CONTROL.findall(text, 0, _SAMPLE)) > min(len(text), _SAMPLE) / 50:
        raise InputError(f"{source} is not a text, Parquet or Excel file, nor another known kind")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for character in "\0\x1f":
        if (at := text.find(character)) >= 0:
            line = text.count("\n", 0, at) + 1
            raise InputError(f"{source}, line {line}: {character!r} is not text; remove it")
    return text, guess


def _unmarked_utf16(data: bytes) -> str | None:
    # Digits and separators are ASCII, so every other byte of such a table is mostly zero.
    even, odd = (data[start:_SAMPLE:2].count(0) for start in (0, 1))
    if abs(even - odd) <= min(len(data), _SAMPLE) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _guess(data: bytes) -> tuple[str, str]:
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) > 3 * strays:
        # Mostly UTF-8, as when a row was added with another editor.
        mended = _STRAY.sub(lambda s: bytes([ord(s[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return mended, "utf-8 mixed with cp1252"
    code_page = code_pages.guess(data)
    return data.decode(code_page, "replace"), code_page

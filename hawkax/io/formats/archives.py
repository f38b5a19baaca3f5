"""Unpacking gzip, bzip2, xz and zip, within a limit."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from hawkax.core.errors import InputError

MOST_BYTES = 512 * 2**20
_PIECE = 16 * 2**20
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.(?![./])|(readme|licen[cs]e)[^/]*$)|/$", re.IGNORECASE)


def unpacked(data: bytes, source: str) -> bytes:
    """The one file within, if `data` is packed. A workbook or an .npz is left as it is."""
    for _ in range(3):
        stream = next((own for mark, own in _STREAMS.items() if re.match(mark, data)), None)
        if stream is not None:
            with _sound(source):
                data = _read(stream(io.BytesIO(data)), source)
        elif data.startswith(b"\x28\xb5\x2f\xfd") or data[257:262] == b"ustar":
            raise InputError(f"{source} is compressed with Zstandard, or is a tar; unpack it first")
        elif (names := members(data, source)) is None or is_workbook(names) or is_npz(names):
            return data
        elif len(names := [name for name in names if not _LITTER.search(name)]) == 1:
            data = member(data, names[0], source)
        else:
            held = ", ".join(names[:10]) or "no table"
            raise InputError(f"{source} holds {held}; unpack the one file that has the events")
    raise InputError(f"{source} is packed many times over; unpack it first")


def members(data: bytes, source: str) -> list[str] | None:
    """The names in a zip archive whose size is within the limit; None for anything else."""
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    with _sound(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise _too_large(source)
        return archive.namelist()


def member(data: bytes, name: str, source: str) -> bytes:
    """One file of a zip archive."""
    with _sound(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return _read(archive.open(name), source)


def require_small(size: float, source: str) -> None:
    """Raise if what a file says it holds, in bytes, is past the limit."""
    if size > MOST_BYTES:
        raise InputError(f"{source} holds over {MOST_BYTES >> 20} MiB; save only the events")


def is_workbook(names: list[str]) -> bool:
    """Whether a zip archive is Excel's, or an OpenDocument."""
    return "[Content_Types].xml" in names or "mimetype" in names or "xl/workbook.xml" in names


def is_npz(names: list[str]) -> bool:
    """Whether a zip archive is NumPy's."""
    return bool(names) and all(name.endswith(".npy") for name in names)


def _read(file: IO[bytes], source: str) -> bytes:
    pieces: list[bytes] = []
    with file:
        while piece := file.read(_PIECE):
            pieces.append(piece)
            if sum(map(len, pieces)) > MOST_BYTES:
                raise _too_large(source)
    return b"".join(pieces)


def _too_large(source: str) -> InputError:
    return InputError(f"{source} unpacks to over {MOST_BYTES >> 20} MiB; unpack it yourself")


@contextlib.contextmanager
def _sound(source: str) -> Iterator[None]:
    damage = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)
    try:
        yield
    except InputError:
        raise
    except (*damage, RuntimeError, ValueError, KeyError, OverflowError):
        raise InputError(
            f"{source} is a damaged or encrypted workbook or compressed file"
        ) from None

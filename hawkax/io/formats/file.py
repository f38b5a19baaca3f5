"""What a format is given: a file, and what the caller asks of it."""

import contextlib
import importlib
import os
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hawkax.core.errors import InputError
from hawkax.core.memory import require_host_memory
from hawkax.core.summary import one_line
from hawkax.io.formats import archives
from hawkax.io.formats.decoding import decode


@dataclass(frozen=True, eq=False)
class File:
    """Nothing is read until it is needed. The options are those of `read_events`.

    Attributes:
        source: the file as the user named it.
        expected: column names that the caller will look for. They tell a header from a title.
        times: those of them that may name the time.
        filtered: the columns by which rows will be chosen.
    """

    source: str
    expected: Collection[str] = ()
    times: Collection[str] = ()
    filtered: Collection[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    pattern: str | None = None
    sample_rate: float | None = None
    sequence: str | None = None

    @property
    def path(self) -> Path:
        """With any ~ expanded."""
        return Path(os.path.expanduser(self.source))

    @cached_property
    def head(self) -> bytes:
        """The first bytes as they are stored, if they can be read twice."""
        with self._opening():
            if not self.path.is_file():
                return b""
            with self.path.open("rb") as stream:
                return stream.read(1024)

    @cached_property
    def data(self) -> bytes:
        """All the bytes, unpacked."""
        with self._opening():
            if self.path.is_dir():
                raise InputError(f"{self.source} is a folder; name a file in it")
            size = self.path.stat().st_size
            require_host_memory(size / 2, f"reading {self.source}", "read part of it")
            return archives.unpacked(self.path.read_bytes(), self.source)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive."""
        return archives.members(self.data, self.source) or []

    @cached_property
    def decoded(self) -> tuple[str, str | None]:
        """The text, and the name of its code page if that had to be guessed."""
        data, remedy = self.data, "convert it to Parquet, or read part of it"
        floats = len(data) / 2 + 12 * max(data.count(b"\n"), data.count(b"\r", 0, 2**24))
        require_host_memory(floats, f"reading {self.source}", remedy)
        return decode(data, self.source, self.encoding)

    @property
    def text(self) -> str:
        """With plain line feeds."""
        return self.decoded[0]

    def library(self, module: str, kind: str, extra: str) -> Any:
        """Import what reads this `kind` of file, or name the extra that installs it."""
        try:
            return importlib.import_module(module)
        except ImportError:
            raise InputError(
                f'{self.source} is {kind}, which needs {module}: pip install "hawkax[{extra}]"'
            ) from None

    @contextlib.contextmanager
    def parsed_as(self, kind: str) -> Iterator[None]:
        """For a call to another library's parser, which may raise anything on a damaged file."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:
            cause = one_line(error)[:120] or type(error).__name__
            raise InputError(
                f"{self.source} cannot be read as {kind}, and may be damaged ({cause})"
            ) from None

    @contextlib.contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise InputError(f"{self.source} does not exist") from None
        except OSError as error:
            raise InputError(f"{self.source} cannot be read: {error.strerror}") from None

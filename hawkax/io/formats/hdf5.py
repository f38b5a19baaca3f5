"""Reading HDF5 within a limit, and never beyond the file itself."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.io.formats import archives
from hawkax.io.formats.file import File

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OVERHEAD = 2048  # bytes that any object counts as, which bounds a file whose links go round


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the writer's own."""
    return head.startswith(_SIGNATURE) or head.startswith(_SIGNATURE, 512)


@contextlib.contextmanager
def opened(file: File, stream: Any, kind: str) -> Iterator[Any]:
    """The root group."""
    h5py = file.library("h5py", kind, "hdf5")
    with file.parsed_as(kind), h5py.File(stream, "r") as root:
        yield root


@dataclass
class Reader:
    """It counts the bytes that it has read."""

    source: str
    spent: int = 0

    def children(self, group: Any) -> dict[str, Any]:
        """Those that are stored in the group, and are not links to elsewhere."""
        archives.require_small(self.spent + _OVERHEAD * len(group), self.source)
        self.spent += _OVERHEAD * len(group)
        links = {name: type(group.get(name, getlink=True)).__name__ for name in group}
        return {name: group[name] for name, kind in links.items() if kind == "HardLink"}

    def array(self, dataset: Any) -> np.ndarray:
        """Its values, with text decoded."""
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{self.source} keeps {dataset.name} in other files; copy it in")
        self.spent += _OVERHEAD + dataset.size * max(dataset.dtype.itemsize, 8)
        archives.require_small(self.spent, self.source)
        values = np.asarray(dataset[()])
        is_text = values.dtype == object and values.size and isinstance(values.flat[0], bytes)
        return np.char.decode(values.astype(bytes), "utf-8", "replace") if is_text else values

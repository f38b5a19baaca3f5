"""MATLAB's .mat files: through SciPy, and from version 7.3 through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.io.formats import archives, hdf5
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.variables import Variable, table_of

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_TYPES = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}  # of the elements within an array
_DEEPEST = 16


def read(file: File) -> Cells | None:
    """Vectors and matrices, also within structures. A cell array of vectors is a list of trials."""
    if not file.data.startswith(b"MATLAB ") or file.data[126:128] not in (b"IM", b"MI"):
        return None
    if hdf5.is_hdf5(file.data):
        with hdf5.opened(file, io.BytesIO(file.data), "a MATLAB 7.3 file") as root:
            found = _from_hdf5(root, hdf5.Reader(file.source), 0)
    else:
        from scipy.io import loadmat

        with file.parsed_as("a MATLAB file"):
            _check_elements(file.data, file.source)
            found = loadmat(io.BytesIO(file.data), simplify_cells=True)
    if not (variables := dict(_variables("", found))):
        raise InputError(
            f"{file.source} holds no plain array. MATLAB's tables and datetimes cannot be read; "
            "save numbers, or use writetable"
        )
    return table_of(variables, file)


def _check_elements(data: bytes, source: str) -> None:
    """SciPy unpacks without a limit, and trusts each element's type."""
    order, total = "<" if data[126:128] == b"IM" else ">", 0
    for kind, body in _elements(memoryview(data)[_HEADER:], order, 1):
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, archives.MOST_BYTES + 1))
            archives.require_small(total := total + len(body), source)
        stack = [body]
        while stack:
            parts = list(_elements(stack.pop(), order, 8))
            if not {own for own, _ in parts} <= _TYPES:
                raise ValueError("an element of unknown type")
            stack += [inner for own, inner in parts if own == _MATRIX]
            if len(parts) > 1 and parts[0][0] == 6 and parts[1][0] == 5:  # flags, then a shape
                _check_array(parts, order, source)


def _check_array(parts: list[tuple[int, memoryview]], order: str, source: str) -> None:
    flags, shape = struct.unpack_from(f"{order}I", parts[0][1])[0], parts[1][1]
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    if kind != 5:  # sparse
        archives.require_small(8 * np.frombuffer(shape, f"{order}i4").prod(dtype=float), source)
    if 4 <= kind <= 15 and (len(parts) < 4 + is_complex or any(k == _MATRIX for k, _ in parts)):
        raise ValueError("an array without its numbers")


def _elements(data: memoryview, order: str, padding: int) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element, whose size and content share its eight bytes
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            size = 0
        elif at + 8 + size > len(data):
            raise ValueError("it is cut short")
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + -size % padding


def _from_hdf5(node: Any, reader: hdf5.Reader, depth: int) -> Any:
    """In the form that SciPy gives."""
    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs:
        return None
    if not hasattr(node, "dtype"):
        own = {name: child for name, child in reader.children(node).items() if name[0] != "#"}
        return {name: _from_hdf5(child, reader, depth + 1) for name, child in own.items()}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    values = np.squeeze(reader.array(node).T)
    if values.dtype == object:
        return [_from_hdf5(node.file[own], reader, depth + 1) for own in values.ravel()]
    is_text = node.attrs.get("MATLAB_class") == b"char"
    return "".join(map(chr, values.ravel())) if is_text else values


def _variables(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, dict):
        for key, own in value.items():
            if not key.startswith("__"):
                yield from _variables(f"{name}.{key}".lstrip("."), own)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        yield from _of_cells(name, value if isinstance(value, list) else list(value.ravel()))
    elif type(value) is np.ndarray and value.dtype.kind in "iufbU":
        yield name, value


def _of_cells(name: str, cells: list[Any]) -> Iterator[tuple[str, Variable]]:
    """A cell array, or an array of structures."""
    if cells and all(isinstance(cell, dict) for cell in cells):
        for key in cells[0]:
            yield from _of_cells(f"{name}.{key}", [cell.get(key) for cell in cells])
    elif all(isinstance(cell, str | int | float | np.generic) for cell in cells):
        yield name, np.array(cells)
    elif all(
        isinstance(cell, int | float | np.ndarray)
        and np.ndim(cell) < 2
        and np.asarray(cell).dtype.kind in "iuf"
        for cell in cells
    ):
        yield name, [np.ravel(cell) for cell in cells]

"""NumPy's .npy and .npz files."""

import io
import math
import tokenize
import warnings

import numpy as np

from hawkax.core.errors import InputError
from hawkax.io.formats import archives
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File
from hawkax.io.formats.variables import columns_of, table_of


def read(file: File) -> Cells | None:
    """One list of times, a matrix of columns or a structured array; or several, by name."""
    data, source = file.data, file.source
    if file.members:
        members = {name[:-4]: archives.member(data, name, source) for name in file.members}
        return table_of({name: plain_array(own, source) for name, own in members.items()}, file)
    if not data.startswith(b"\x93NUMPY"):
        return None
    return Cells.of(columns_of("", plain_array(data, source), source), source, decimal=".")


def plain_array(data: bytes, source: str) -> np.ndarray:
    """Without `np.load`, which would allocate whatever the header asks for."""
    file, form = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            first = (version := form.read_magic(file)) == (1, 0)
            shape, by_column, dtype = (
                form.read_array_header_1_0 if first else form.read_array_header_2_0
            )(file)
        if version == (3, 0) and dtype.names:  # whose header is in UTF-8
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        if not dtype.hasobject:
            flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
            return flat.reshape(shape, order="F" if by_column else "C")
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError):
        raise InputError(f"{source} is a damaged NumPy file") from None
    raise InputError(f"{source} holds pickled objects, which are never loaded; save plain arrays")

"""Stata's .dta files, through pandas."""

import io
import re

from hawkax.io.formats import frames
from hawkax.io.formats.cells import Cells
from hawkax.io.formats.file import File

# The tags of releases from 13; and before them a version, a byte order and a file type.
_SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def read(file: File) -> Cells | None:
    """The variables. Those with a date's format are dates, and labelled values are their labels."""
    if not _SIGNATURE.match(file.data):
        return None
    pandas = file.library("pandas", "a Stata file", "stata")
    with file.parsed_as("a Stata file"):
        try:
            frame = pandas.read_stata(io.BytesIO(file.data))
        except ValueError:  # two values may share a label, which pandas refuses
            frame = pandas.read_stata(io.BytesIO(file.data), convert_categoricals=False)
    return frames.read_frame(frame, file.source)._replace(decimal=".")

"""The errors and warnings that hawkax raises."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class NumericalError(ArithmeticError):
    """A fit reached a non-finite value."""


class HawkaxWarning(UserWarning):
    """A result stands, but something about it needs the user's attention."""


class ConvergenceWarning(HawkaxWarning):
    """A fit stopped before it met its tolerance."""


def warn(message: str, category: type[HawkaxWarning] = HawkaxWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in hawkax it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

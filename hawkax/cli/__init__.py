"""The `hawkax` command."""

import _thread
import sys
import threading
from collections.abc import Sequence
from typing import Any

__all__ = ["main"]

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    That is 2 for a mistake in the input, 1 for a failure, and 130 after Ctrl-C.
    """
    if arguments is None:  # a program that calls this keeps its own hooks
        sys.unraisablehook = _interrupt_again
    try:
        from hawkax.cli import app  # which takes a second, in which Ctrl-C must work too

        return app.main(arguments)
    except BaseException as error:
        # An extension module that is interrupted as it loads reports an ImportError.
        if not any(isinstance(own, KeyboardInterrupt) for own in (error, error.__context__)):
            raise
        return _INTERRUPTED


def _interrupt_again(ignored: Any) -> None:
    """Python drops a Ctrl-C that lands in a callback, such as JAX's for the garbage collector."""
    if issubclass(ignored.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(ignored)

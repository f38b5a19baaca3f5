"""The `hawkax` command."""

from hawkax.cli.app import main

__all__ = ["main"]

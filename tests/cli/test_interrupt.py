"""Ctrl-C, wherever it lands."""

import subprocess
import sys

import pytest

SCRIPT = """
import gc, signal, sys, time

def in_an_import():
    signal.raise_signal(signal.SIGINT)

def in_a_callback():
    gc.callbacks.append(lambda *_: gc.callbacks.clear() or in_an_import())
    gc.collect()
    time.sleep(1)

class Finder:
    def find_spec(self, name, *_):
        if name == "jax":
            {}()

from hawkax.cli import main
sys.meta_path.insert(0, Finder())
sys.exit(main())
"""


@pytest.mark.parametrize("place", ["in_an_import", "in_a_callback"])
def test_an_interrupt_as_the_command_starts_exits_with_130(place):
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(place)], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")

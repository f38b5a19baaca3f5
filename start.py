#!/usr/bin/env python3
"""Set up .venv if it needs it, then run the tests (`test`) or any hawkax command (`demo`, ...)."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the checkout into .venv, unless it is there with today's requirements."""
    stamp, wanted = ENVIRONMENT / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--editable", f".{extras}"], cwd=ROOT):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_bytes(wanted)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("hawkax needs Python 3.11 or later.")
    if sys.argv[1:2] == ["test"]:
        install("[test]")
        sys.exit(
            subprocess.call(
                [PYTHON, "-m", "pytest", "-n2", "--dist=loadfile", *sys.argv[2:]], cwd=ROOT
            )
        )
    install("")
    sys.exit(subprocess.call([PYTHON, "-m", "hawkax", *sys.argv[1:]]))

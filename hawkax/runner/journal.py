"""A run's folder: what was asked for, and one durable line per finished trial."""

import contextlib
import json
import os
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from hawkax.core.errors import InputError, warn
from hawkax.io.atomic import replacing
from hawkax.runner.config import Config

FORMAT_VERSION = 1
# Rows from before a change to one of these would not be rows of the same experiment.
_IDENTITY = ("experiment", "parameters", "device", "precision")


@contextlib.contextmanager
def held_alone(folder: Path) -> Iterator[None]:
    """Refuse a folder that another run is writing in. The system frees it when that one ends."""
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":  # which cannot lock a folder
        yield
        return
    import fcntl

    number = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another run is writing in {folder}; wait, or give --output"
            ) from None
        except OSError:  # a file system without locks
            pass
        yield
    finally:
        os.close(number)


class Journal:
    """The trials recorded in a folder. The last record of a trial is the one that counts."""

    def __init__(self, folder: Path, config: Config) -> None:
        self.folder, self._path = folder, folder / "trials.jsonl"
        folder.mkdir(parents=True, exist_ok=True)
        self._check_same_run(config)
        self._write("config.json", {"format_version": FORMAT_VERSION, **config.model_dump()})
        self._note_versions()
        self._records = {_key(record["trial"]): record for record in self._read()}

    def __getitem__(self, trial: dict[str, Any]) -> dict[str, Any]:
        return self._records[_key(trial)]

    def has_succeeded(self, trial: dict[str, Any]) -> bool:
        """Whether a trial has run without an error."""
        return _key(trial) in self._records and not self[trial]["error"]

    def add(self, record: dict[str, Any]) -> None:
        """Append a record, and return only once it is on disk."""
        with self._path.open("ab") as file:
            file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self._records[_key(record["trial"])] = record

    def _read(self) -> list[dict[str, Any]]:
        if not self._path.exists():
            return []
        text = self._path.read_bytes()
        whole = text[: text.rfind(b"\n") + 1]
        if len(whole) < len(text):  # killed in the middle of a line
            os.truncate(self._path, len(whole))
        records = []
        for number, line in enumerate(whole.splitlines(), 1):
            try:
                records.append(json.loads(line))
                records[-1]["trial"], records[-1]["results"], records[-1]["error"]
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{self._path}, line {number}, is damaged; delete it") from None
        return records

    def _check_same_run(self, config: Config) -> None:
        remedy = "give another folder with --output"
        if not any(not path.name.startswith(".") for path in self.folder.iterdir()):
            return
        try:
            earlier = json.loads((self.folder / "config.json").read_text("utf-8"))
            changed = [key for key in _IDENTITY if earlier[key] != getattr(config, key)]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.folder} holds files that are not a run's; {remedy}") from None
        if earlier.get("format_version", 0) > FORMAT_VERSION:
            raise InputError(f"{self.folder} was written by a newer hawkax; upgrade, or {remedy}")
        if changed:
            raise InputError(f"{self.folder} holds a run with other {changed[0]}; {remedy}")

    def _note_versions(self) -> None:
        versions = {"python": platform.python_version(), "platform": platform.platform()}
        versions |= dict(sorted((found.name, found.version) for found in distributions()))
        path = self.folder / "versions.json"
        if not path.exists():
            self._write(path.name, versions)
        elif any(json.loads(path.read_text()).get(k) != versions.get(k) for k in ("hawkax", "jax")):
            warn(f"this run began under other versions of hawkax or JAX; see {path}")

    def _write(self, name: str, values: dict[str, Any]) -> None:
        with replacing(self.folder / name) as file:
            file.write(json.dumps(values, indent=2).encode())


def _key(trial: dict[str, Any]) -> str:
    return json.dumps(trial, sort_keys=True)

"""Reading and checking a run's TOML config."""

import difflib
import itertools
import json
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, field_validator

from hawkax.core.errors import InputError

_TABLES = ("parameters", "grid")
_MAX_TRIALS = 1_000_000


class Config(BaseModel):
    """A resolved config.

    Attributes:
        experiment: "module:function" or "file.py:function". It is called once per trial, with
            the parameters, one point of the grid and `seed`, and returns a dict of results.
        report: optionally another such function, called with the finished rows and the folder.
        seeds: a list, or a count that stands for 0, 1, ...
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    experiment: str
    report: str | None = None
    seeds: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] = [0]
    device: Literal["cpu", "gpu", "tpu"] = "cpu"
    precision: Literal["float32", "float64"] = "float64"
    parameters: dict[str, JsonValue] = {}
    grid: dict[str, Annotated[list[JsonValue], Field(min_length=1)]] = {}

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_to_list(cls, seeds: Any) -> Any:
        return list(range(min(seeds, _MAX_TRIALS + 1))) if type(seeds) is int else seeds

    def trials(self) -> list[dict[str, Any]]:
        """Each point of the grid with each seed, in running order."""
        axes: dict[str, Sequence[Any]] = {**self.grid, "seed": self.seeds}
        return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def load_config(path: Path, overrides: Sequence[str] = (), *, quick: bool = False) -> Config:
    """Read a config, then apply its [quick] table if asked, then `key=value` overrides."""
    try:
        raw = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid UTF-8 TOML: {error}") from None
    smaller = raw.pop("quick", None)
    if quick and smaller is None:
        raise InputError(f"{path} has no [quick] table")
    _validated(raw, path)
    if smaller is not None:  # checked even when unused, so that a typo in it shows at once
        if not isinstance(smaller, dict):
            raise InputError(f"{path}: quick must be a table")
        quickened = _merged(raw, smaller)
        _validated(quickened, path)
        raw = quickened if quick else raw
    for override in overrides:
        raw = _merged(raw, _parsed(override, raw))
    return _validated(raw, path)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name."""
    options = list(known)
    nearest = difflib.get_close_matches(name, options, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(options)}"
    return f"unknown {kind} {name!r}; {hint}"


def _parsed(override: str, raw: dict[str, Any]) -> dict[str, Any]:
    """An override as a small config. A bare name is a parameter unless it is a key or an axis."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not (key and equals):
        raise InputError(f"--set {override} must look like key=value")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    table, _, name = key.rpartition(".")
    if not table and name not in Config.model_fields:
        table = "grid" if name in raw.get("grid", {}) else "parameters"
    if table == "grid" and not isinstance(value, list):
        value = [value]
    return {table: {name: value}} if table else {name: value}


def _merged(raw: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`raw` with changes. A name set in one of the two tables leaves the other."""
    tables = {table: changes.get(table, {}) for table in _TABLES}
    if not all(isinstance(new, dict) for new in tables.values()):
        raise InputError("parameters and grid must be tables; set one entry, as in grid.name=value")
    named = {name for new in tables.values() for name in new}
    for table, new in tables.items():
        old = raw.get(table, {})
        tables[table] = {k: v for k, v in old.items() if k in new or k not in named} | new
    return raw | changes | tables


def _validated(raw: dict[str, Any], path: Path) -> Config:
    for key in raw:
        if key not in Config.model_fields:
            raise InputError(f"{path}: {unknown('key', key, [*Config.model_fields, 'quick'])}")
    try:
        config = Config.model_validate(raw)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: {'.'.join(map(str, first['loc'][:2]))}: {first['msg']}"
        ) from None
    if twice := set(config.grid) & set(config.parameters):
        raise InputError(f"{path}: {min(twice)!r} is in both [parameters] and [grid]")
    if "seed" in config.grid | config.parameters:
        raise InputError(f"{path}: give seeds with the key 'seeds'")
    size = 1
    for name, values in (config.grid | {"seeds": config.seeds}).items():
        if len({json.dumps(value) for value in values}) < len(values):
            raise InputError(f"{path}: {name} repeats a value")
        if (size := size * len(values)) > _MAX_TRIALS:
            raise InputError(f"{path}: the grid and seeds make more than {_MAX_TRIALS:,} trials")
    return config

"""Running a config's trials."""

import functools
import json
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import jax
import numpy as np

from hawkax.core.diagnostics import Progress
from hawkax.core.errors import HawkaxWarning, InputError
from hawkax.runner.cluster import Cluster, Lost
from hawkax.runner.config import Config
from hawkax.runner.journal import Journal


def find_device(kind: str) -> Any:
    """The first device of a kind."""
    try:
        return jax.local_devices(backend=kind)[0]
    except RuntimeError:
        raise InputError(
            f"the config asks for a {kind.upper()}, but JAX finds none; install JAX's support for "
            'it (for NVIDIA, the "cuda" extra), or pass --set device=cpu'
        ) from None


def run_trials(
    function: Callable[..., Any],
    config: Config,
    journal: Journal,
    cluster: Cluster,
    progress: Progress,
) -> list[dict[str, Any]]:
    """The record of every trial, running those that are missing or failed before."""
    trials = config.trials()
    wanted = [trial for trial in trials if not journal.has_succeeded(trial)]
    # Each task carries its config, so the grid stays behind.
    work = functools.partial(
        run_trial, function, config.model_copy(update={"grid": {}, "seeds": []})
    )
    done = len(trials) - len(wanted)
    progress(f"{done:,} of {len(trials):,} trials done")
    for position, record in cluster.map(work, wanted, progress):
        if isinstance(record, Lost):
            record = {
                "trial": wanted[position],
                "results": {},
                "error": record.error,
                "warnings": [],
            }
        journal.add(record)
        named = ", ".join(f"{name}={value}" for name, value in wanted[position].items())
        progress(f"{(done := done + 1):,} of {len(trials):,} trials done, the last with {named}")
    return [journal[trial] for trial in trials]


def run_trial(
    function: Callable[..., Any], config: Config, trial: dict[str, Any]
) -> dict[str, Any]:
    """One trial's record. An exception becomes part of the record; an interrupt does not."""
    record: dict[str, Any] = {"trial": trial, "results": {}, "error": ""}
    began = time.perf_counter()
    with (
        jax.default_device(find_device(config.device)),
        jax.enable_x64(config.precision == "float64"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", HawkaxWarning)
        try:
            record["results"] = _plain(function(**deepcopy(config.parameters | trial)), trial)
        except Exception as error:
            record["error"] = f"{type(error).__name__}: {error}"
            record["traceback"] = traceback.format_exc()
    said = list(dict.fromkeys(str(warning.message) for warning in caught))
    return record | {"warnings": said, "seconds": time.perf_counter() - began}


def _plain(results: Any, trial: dict[str, Any]) -> dict[str, Any]:
    """Results as JSON values. A non-finite number fails the trial, so that it cannot hide."""
    if not isinstance(results, Mapping):
        raise InputError(f"an experiment must return a dict, not {type(results).__name__}")
    plain = {}
    for name, value in results.items():
        if name in trial or name == "error":
            raise InputError(f"the result {name!r} has the name of another column")
        try:
            text = json.dumps(value, allow_nan=False, default=_as_list)
        except (TypeError, ValueError):
            raise InputError(f"the result {name!r} is not finite plain data: {value!r}") from None
        plain[str(name)] = json.loads(text)
    return plain


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        raise TypeError
    return value.tolist()

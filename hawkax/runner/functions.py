"""Finding the functions that a config names."""

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hawkax.core.errors import InputError
from hawkax.runner.config import Config, unknown


def resolve(reference: str, config_path: Path) -> Callable[..., Any]:
    """Import "module:function" or "file.py:function".

    Both are looked for beside the config, one folder above it, and in the working folder.
    """
    module_name, _, name = reference.rpartition(":")
    if not module_name or not name:
        raise InputError(f"{reference!r} must look like module:function or file.py:function")
    beside = config_path.resolve().parent
    folders = [beside, beside.parent, Path.cwd()]
    if module_name.endswith(".py"):
        files = [folder / module_name for folder in folders if (folder / module_name).is_file()]
        if not files:
            raise InputError(f"there is no file {module_name} near {config_path}")
        folders, module_name = [files[0].parent], files[0].stem
        sys.path.insert(0, str(folders[0]))
    sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # the module is the user's, and may raise anything
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{module.__file__}: {unknown('function', name, known)}")
    return function


def check_arguments(function: Callable[..., Any], config: Config) -> None:
    """Refuse a config whose parameters and grid do not fit the function."""
    signature, given = inspect.signature(function), config.parameters | config.grid
    open_ended = any(p.kind == p.VAR_KEYWORD for p in signature.parameters.values())
    for name in given:
        if name not in signature.parameters and not open_ended:
            known = [*signature.parameters, *Config.model_fields]
            raise InputError(f"{config.experiment}: {unknown('parameter', name, known)}")
    try:
        signature.bind(**given, seed=0)
    except TypeError as error:
        raise InputError(f"{config.experiment} cannot be called as configured: {error}") from None

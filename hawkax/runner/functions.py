"""Finding the functions that a config names."""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from hawkax.core.errors import InputError
from hawkax.runner.config import Config, unknown

_LOADED: dict[str, tuple[bytes | None, ModuleType]] = {}


@dataclass(frozen=True)
class Reference:
    """A function that another process can find. A module of one file travels as its source."""

    name: str
    module: str
    file: str
    source: bytes | None
    folders: tuple[str, ...]

    @classmethod
    def of(cls, reference: str, config_path: Path) -> "Reference":
        """The reference to what `resolve` finds."""
        module, name = _import(reference, config_path)
        file, folders = Path(module.__file__ or ""), _folders(config_path)
        alone = not module.__package__ and file.suffix == ".py"
        source, folders = (file.read_bytes(), [file.parent, *folders]) if alone else (None, folders)
        _LOADED[module.__name__] = source, module
        return cls(name, module.__name__, str(file), source, tuple(map(str, folders)))

    def __call__(self, **arguments: Any) -> Any:
        # A worker outlives a run, so it must not keep an earlier version of the file.
        if self.module not in _LOADED or _LOADED[self.module][0] != self.source:
            _LOADED[self.module] = self.source, self._load()
        return getattr(_LOADED[self.module][1], self.name)(**arguments)

    def _load(self) -> ModuleType:
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        if self.source is None:
            return importlib.import_module(self.module)
        module = sys.modules[self.module] = ModuleType(self.module)
        module.__file__ = self.file
        exec(compile(self.source, self.file, "exec"), vars(module))
        return module


def resolve(reference: str, config_path: Path) -> Callable[..., Any]:
    """Import "module:function" or "file.py:function".

    Both are looked for beside the config, one folder above it, and in the working folder.
    """
    module, name = _import(reference, config_path)
    if not callable(function := getattr(module, name, None)):
        known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{module.__file__}: {unknown('function', name, known)}")
    return function


def _folders(config_path: Path) -> list[Path]:
    beside = config_path.resolve().parent
    return [beside, beside.parent, Path.cwd()]


def _import(reference: str, config_path: Path) -> tuple[ModuleType, str]:
    module_name, _, name = reference.rpartition(":")
    if not module_name or not name:
        raise InputError(f"{reference!r} must look like module:function or file.py:function")
    folders = _folders(config_path)
    if module_name.endswith(".py"):
        files = [folder / module_name for folder in folders if (folder / module_name).is_file()]
        if not files:
            raise InputError(f"there is no file {module_name} near {config_path}")
        folders, module_name = [files[0].parent], files[0].stem
        sys.path.insert(0, str(folders[0]))
    sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(module_name), name
    except Exception as error:  # the module is the user's, and may raise anything
        raise InputError(f"cannot import {module_name}: {type(error).__name__}: {error}") from error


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

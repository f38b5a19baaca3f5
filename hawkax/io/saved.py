"""Saved fits: a NumPy archive of plain arrays, with a JSON header that says what they are."""

import dataclasses
import datetime as dt
import json
import math
import os
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from hawkax import embeddings, gp, hawkes, iv, kernels, robust
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.memory import require_host_memory
from hawkax.core.tabular import Scaling
from hawkax.gp.priors import Conditional
from hawkax.gp.structure import NoiseCurve
from hawkax.io import hawkes_schema, version_1
from hawkax.io.atomic import replacing
from hawkax.iv.baselines import Polynomial
from hawkax.iv.fixed_effects import Levels
from hawkax.iv.instruments import Basis
from hawkax.iv.mixture import Component, Mixture
from hawkax.iv.neural import Network
from hawkax.iv.ridge import Expansion
from hawkax.robust.result import Curves

FORMAT_VERSION = 3
# `save` does not compress, but a file may have been packed since. JSON grows as it is parsed.
_UNPACKED, _SPARE_BYTES, _PARSED = 4, 2**19, 40

# Loading builds these classes and no others. The names here and the classes' field names are the
# format: a new field needs a default, and any other change a new version with a migration. A
# Hawkes fit has a schema of its own in place of its fields.
_RESULTS: dict[str, type] = {
    "hawkes.Fit": hawkes.Fit,
    "gp.Fit": gp.Fit,
    "gp.MulticlassFit": gp.MulticlassFit,
    "iv.Fit": iv.Fit,
    "robust.Fit": robust.Fit,
    "embeddings.LearnedKernel": embeddings.LearnedKernel,
    "embeddings.KernelPosterior": embeddings.KernelPosterior,
    "embeddings.TestResult": embeddings.TestResult,
    "embeddings.Witness": embeddings.Witness,
    "embeddings.Graph": embeddings.Graph,
    "embeddings.KernelBayes": embeddings.KernelBayes,
    "embeddings.KernelFilter": embeddings.KernelFilter,
}
_CLASSES: dict[str, type] = _RESULTS | {
    "Diagnostics": Diagnostics,
    "Scaling": Scaling,
    "kernels.RBF": kernels.RBF,
    "kernels.Matern": kernels.Matern,
    "kernels.Laplacian": kernels.Laplacian,
    "kernels.InverseMultiquadric": kernels.InverseMultiquadric,
    "kernels.Trace": kernels.Trace,
    "kernels.CubicSpline": kernels.CubicSpline,
    "kernels.Periodic": kernels.Periodic,
    "kernels.Sum": kernels.Sum,
    "kernels.Product": kernels.Product,
    "gp.Conditional": Conditional,
    "gp.NoiseCurve": NoiseCurve,
    "gp.Probit": gp.Probit,
    "gp.Logit": gp.Logit,
    "gp.PoissonSquare": gp.PoissonSquare,
    "gp.PoissonExp": gp.PoissonExp,
    "gp.NegativeBinomial": gp.NegativeBinomial,
    "gp.Gaussian": gp.Gaussian,
    "gp.Laplace": gp.Laplace,
    "gp.StudentT": gp.StudentT,
    "iv.Basis": Basis,
    "iv.Component": Component,
    "iv.Levels": Levels,
    "iv.Mixture": Mixture,
    "iv.Expansion": Expansion,
    "iv.Polynomial": Polynomial,
    "iv.Network": Network,
    "iv.MLP": iv.MLP,
    "iv.CNN": iv.CNN,
    "robust.Curves": Curves,
    "robust.L2": robust.L2,
    "robust.L1": robust.L1,
    "robust.Huber": robust.Huber,
    "robust.Vapnik": robust.Vapnik,
}
_LABELS: dict[str, Any] = {
    "bytes": bytes.fromhex,
    "date": dt.date.fromisoformat,
    "datetime": dt.datetime.fromisoformat,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit to exactly `path`. If writing fails, an earlier file there is left intact."""
    write(fit, path, {})


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `save` wrote. Nothing in the file is executed."""
    return read(path)[0]


def write(fit: Any, path: str | os.PathLike[str], reading: dict[str, Any]) -> None:
    """`save`, keeping the options with which the command line read the data."""
    if type(fit) not in _RESULTS.values():
        raise InputError(f"save takes a fit and then a path, not a {type(fit).__name__}")
    arrays: dict[str, Any] = {}
    header = {
        "format": "hawkax",
        "version": FORMAT_VERSION,
        "written_by": metadata.version("hawkax"),
        "reading": reading,
        "fit": _encode(fit, "fit", arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """`load`, with the options that `write` kept."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"there is no file {path}")
    try:
        with source.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            entries = _Entries(archive, source)
            header = json.loads(entries.take("header").tobytes())
            if header["format"] != "hawkax":
                raise ValueError(header["format"])
            if header["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, newer than the "
                    f"{FORMAT_VERSION} that this release reads; upgrade hawkax"
                )
            fit = _decode(header["fit"], entries, header["version"])
        fit.summary()  # touches every part, so that a wrong shape fails here and not later
        return fit, dict(header["reading"])
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"no permission to read {path}") from None
    except Exception as error:  # damage can surface in zipfile, NumPy, JSON or a constructor
        raise InputError(
            f"{path} is not a saved hawkax fit, or is damaged or cut short; "
            "make one with save() or `hawkax fit --save`"
        ) from error


class _Entries:
    """An archive's arrays, which together take no more than a few times the file's size."""

    def __init__(self, archive: Any, source: Path) -> None:
        self._archive, self._unread = archive, {e.filename: e for e in archive.zip.infolist()}
        size = sum(entry.file_size for entry in self._unread.values())
        if size > _UNPACKED * source.stat().st_size + _SPARE_BYTES:
            raise InputError(
                f"{source} unpacks to {size / 1e6:,.1f} MB, far more than its size, so is damaged "
                "or is not a saved hawkax fit; if you compressed it, store it uncompressed"
            )
        size += _PARSED * self._unread["header.npy"].file_size
        require_host_memory(size / 4, str(source), "it is damaged, or needs a larger machine")

    def take(self, key: str) -> np.ndarray:
        """Each can be had once, and its shape must fit its bytes."""
        entry, npy = self._unread.pop(f"{key}.npy"), np.lib.format
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("other methods unpack without bound")
        with self._archive.zip.open(entry) as file:
            first = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                file
            )
        size = math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1)
        if size > entry.file_size + _SPARE_BYTES:
            raise ValueError(shape)
        return self._archive[key]


def _encode(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    if type(value) is hawkes.Fit:
        return {"class": _NAMES[hawkes.Fit], **_encode(hawkes_schema.flatten(value), key, arrays)}
    if type(value) in _NAMES:
        fields = {f.name.lstrip("_"): getattr(value, f.name) for f in dataclasses.fields(value)}
        return {"class": _NAMES[type(value)], **_encode(fields, key, arrays)}
    if isinstance(value, dict):
        return {"items": {k: _encode(v, f"{key}.{k}", arrays) for k, v in value.items()}}
    if isinstance(value, list):
        return [_encode(item, f"{key}.{k}", arrays) for k, item in enumerate(value)]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) or (isinstance(value, float) and not math.isfinite(value)):
        arrays[key] = value
        return {"array": key}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, dt.date):
        return {"datetime" if isinstance(value, dt.datetime) else "date": value.isoformat()}
    if not isinstance(value, str | int | float | None):
        raise InputError(
            f"{key} is a {type(value).__name__}, which is your own code, and a saved fit holds "
            "no code; keep its arrays with equinox.tree_serialise_leaves"
        )
    return value


def _decode(node: Any, entries: _Entries, version: int) -> Any:
    if isinstance(node, list):
        return [_decode(item, entries, version) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return entries.take(node["array"])[()]
    for kind, parse in _LABELS.items():
        if kind in node:
            return parse(node[kind])
    items = {name: _decode(value, entries, version) for name, value in node["items"].items()}
    if node.get("class") == _NAMES[hawkes.Fit]:
        return hawkes_schema.build(version_1.migrate(items) if version == 1 else items)
    if "class" not in node or (version == 1 and node["class"] in version_1.CLASSES):
        return items
    if node["class"] not in _CLASSES:
        raise InputError(f"the file holds a {node['class']!r}, which needs a newer hawkax")
    cls = _CLASSES[node["class"]]
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
    return cls(**{names[name]: value for name, value in items.items()})

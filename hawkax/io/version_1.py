"""Hawkes fits of format version 1, as today's schema. The other families have not changed.

Version 1 held either a "Model", of a constant and one kernel, or a "Process" on a "Layout".
"""

from typing import Any

import numpy as np

# These are read as plain dicts.
_NAMES = "Fit Record Inference Model PiecewiseLinear Exponentials Process Layout Drift Plane"
CLASSES = {f"hawkes.{name}" for name in _NAMES.split()}


def migrate(fit: dict[str, Any]) -> dict[str, Any]:
    """The values of `hawkes_schema` for a fit of version 1."""
    found = fit["inference"]
    convert = _from_process if "layout" in found["centre"] else _from_model
    values = convert(found["centre"], found["draws"])
    if not fit["record"]["has_background"]:  # it was kept as columns of zeros
        width = len(values["background_means"])
        values |= {"terms": values["terms"][1:], "background_means": np.zeros(0)}
        for part in (values["estimate"], values["draws"]):
            part["rates"] = part["rates"][..., width:]
    kept = ("is_mode", "diagnostics", "hyperparameters", "parameters")
    return values | {key: found[key] for key in kept} | {k: fit[k] for k in ("method", "record")}


def _from_model(centre: dict[str, Any], draws: dict[str, Any]) -> dict[str, Any]:
    def arrays(model: dict[str, Any]) -> dict[str, Any]:
        kernel = model["kernel"]
        own = kernel["values"] if "nodes" in kernel else kernel["weights"]
        rates = np.concatenate([np.asarray(model["background"])[..., None], own], axis=-1)
        return {"rates": rates[..., None, :]} | {k: kernel[k] for k in kernel.keys() & {"decays"}}

    kind = "kernel" if "nodes" in centre["kernel"] else "exponentials"
    kernel = centre["kernel"] | {"kind": kind, "source": None, "typical_marks": None}
    return {
        "types": [],
        "origin": None,
        "region": None,
        "terms": [{"kind": "constant"}, kernel],
        "estimate": arrays(centre),
        "draws": arrays(draws),
        "background_means": np.ones(1),
        "type_shares": np.ones(1),
    }


def _from_process(centre: dict[str, Any], draws: dict[str, Any]) -> dict[str, Any]:
    layout = centre["layout"]
    drift, plane, marks, count = (
        layout["drift"],
        layout["plane"],
        layout["marks"],
        len(centre["mix"]),
    )
    kind = {"constant": "constant", "smooth": "drift", "periodic": "cycle"}[drift["kind"]]
    # The count comes from an array, so that a damaged header cannot ask for a huge one.
    steps = np.linspace(0, drift["length"], len(centre["watched"]) + (kind == "cycle"))
    background = {"kind": kind, "nodes": drift["start"] + steps}
    if plane is not None:
        background = plane | {"kind": "map", "in_time": background}
    kernels = [
        {
            "kind": "kernel" if plane is None else "radial_kernel",
            "nodes": layout["nodes"],
            "areas": layout["areas"],
            "source": k if count > 1 else None,
            "typical_marks": None if marks is None else marks[k],
        }
        for k in range(count)
    ]
    kept = ("rates",) if marks is None else ("rates", "strength")
    return {
        "types": layout["labels"],
        "origin": layout["origin"],
        "region": plane and plane["region"],
        "geographic": plane and plane["geographic"],
        "terms": [background, *kernels],
        "estimate": {key: centre[key] for key in kept},
        "draws": {key: draws[key] for key in kept},
        "background_means": np.tile(centre["watched"], 1 + len(plane["shares"]) if plane else 1),
        "type_shares": centre["mix"],
    }

"""A Hawkes fit as plain values and arrays. These keys are the format; docs/saved.md lists them."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.hawkes import Constant, Cycle, Drift, Fit, Term, Trigger
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.frame import Frame, Record
from hawkax.hawkes.records.inputs import Series
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.records.reporting import Reporting
from hawkax.hawkes.terms.blobs import Blobs
from hawkax.hawkes.terms.constant import KnownConstant
from hawkax.hawkes.terms.exponentials import Exponentials
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess, Trial
from hawkax.hawkes.terms.hazard import Hazard
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.link import Link, Resetting
from hawkax.hawkes.terms.maps import Map
from hawkax.hawkes.terms.population import Population
from hawkax.hawkes.terms.products import Product, Response
from hawkax.hawkes.terms.radial import Radial
from hawkax.hawkes.terms.sequence_effects import SequenceEffects
from hawkax.hawkes.terms.site_kernel import SiteKernel
from hawkax.hawkes.terms.spatial_baseline import SpatialBaseline

_RECORD = ("events", "sequences", "duration", "unit", "has_background", "resolution", "seed")
_RECORD_SINCE = ("merged", "span", "time_from")  # these may be absent
_SOURCE = ("source", "typical_marks")
_OPTIONAL = ("mark_unit", "by_any", "ending_rate", "basis")  # of a kernel
_SERIES = ("times", "values", "offsets", "before", "baseline", "is_clipped")
_POPULATION = (
    "shared",
    "own",
    "strength",
    "wander",
    "memory",
    "depletion",
    "profile",
    "forgetting",
)
_REPORTING = ("step", "dispersion", "before", "weekdays", "phase", "correlation", "lapse_above")
_RATIO = ("start", "period", "logs", "variance", "timescale", "pace_doubt", "resting")
# Each kind of term, and the keys that say what its columns are.
KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "constant": (Constant, ()),
    "drift": (Drift, ("nodes",)),
    "cycle": (Cycle, ("nodes",)),
    "response": (Response, ("nodes", "times", "values")),
    "product": (Product, ("origin",)),
    "input": (Input, ("name", "nodes")),
    "map": (Map, ()),
    "kernel": (Trigger, ("nodes", *_SOURCE)),
    "resetting_kernel": (Resetting, ("nodes", *_SOURCE)),
    "hazard": (Hazard, ("nodes", *_SOURCE)),
    "radial_kernel": (Radial, ("nodes", "areas", *_SOURCE)),
    "grounded_kernel": (SiteKernel, ("nodes", "areas", *_SOURCE)),
    "exponentials": (Exponentials, ("support", *_SOURCE)),
}
_NAMES = {cls: kind for kind, (cls, _) in KINDS.items()} | {KnownConstant: "constant"}


def flatten(fit: Fit) -> dict[str, Any]:
    """The schema's values for a fit."""
    found = fit._found
    frame, centre, draws = found.centre.frame, found.centre, found.draws
    ground = getattr(
        centre.layout[-1], "spatial_baseline", None
    )  # every source's kernel has the same
    options = fit._plain_options
    return {
        "method": fit.method,
        "options": options and {name: own for name, own in options.items() if own is not ...},
        "options_not_kept": [name for name, own in (options or {}).items() if own is ...],
        "record": {name: getattr(fit.record, name) for name in _RECORD + _RECORD_SINCE},
        "types": list(frame.labels),
        "origin": None if frame.origin is None else str(frame.origin),
        "region": frame.plane and frame.plane.region,
        "geographic": frame.plane and frame.plane.geographic,
        "equal_area": frame.plane and frame.plane.equal_area,
        "detection": frame.detection and frame.detection._asdict(),
        "unseen": frame.unseen,
        "outages": np.reshape(frame.outages, (-1, 2)),
        "restarts": frame.restarts,
        "reporting": frame.reporting and {k: getattr(frame.reporting, k) for k in _REPORTING},
        "ratio": frame.ratio and {key: getattr(frame.ratio, key) for key in _RATIO},
        "effects": frame.effects and _describe_effects(frame.effects),
        "ground": ground and ground.blobs._asdict() | {"blocks": ground.edges},
        "terms": [_describe(term) for term in centre.layout],
        "estimate": {"rates": centre.rates, **centre.shape},
        "draws": {"rates": draws.rates, **draws.shape},
        "background_means": centre.levels,
        "type_shares": centre.mix,
        "link": centre.link and centre.link._asdict(),
        "slots": centre.slots,
        "is_mode": found.is_mode,
        "diagnostics": found.diagnostics,
        "hyperparameters": found.hyperparameters,
        "parameters": found.parameters,
        "link_probability": found.chances,
        "notes": list(found.notes),
        "unchecked": found.unchecked,
        "window": found.window,
        "failed_checks": list(found.failed),
        "selection": [trial._asdict() for trial in found.selection],
    }


def build(values: dict[str, Any]) -> Fit:
    """The inverse of `flatten`."""
    origin, region = values["origin"], values["region"]
    if origin is not None:
        origin = int(origin) if origin.lstrip("-").isdigit() else np.datetime64(origin)
    plane = (
        None
        if region is None
        else Plane(region, values["geographic"], bool(values.get("equal_area")))
    )
    detection = values.get("detection") and Detection(**values["detection"])
    marked = "strength" in values["estimate"]
    frame = Frame(tuple(values["types"]), marked, plane, origin, detection, values.get("unseen"))
    frame = replace(frame, restarts=bool(values.get("restarts")))
    frame = replace(
        frame, outages=tuple(map(tuple, np.asarray(values.get("outages", ())).tolist()))
    )
    frame = replace(frame, effects=values.get("effects") and _effects(values, frame))
    frame = replace(frame, reporting=values.get("reporting") and Reporting(**values["reporting"]))
    frame = replace(frame, ratio=values.get("ratio") and RatioPath(**values["ratio"]))
    ground = values.get("ground") and SpatialBaseline(
        _blobs(values["ground"]), values["ground"]["blocks"]
    )
    terms = [_term(term, plane, values["estimate"], ground) for term in values["terms"]]
    means: tuple[Any, ...] = values["background_means"], values["type_shares"]
    means += values.get("link") and Link(**values["link"]), values.get("slots")
    centre, draws = (
        FittedProcess(
            frame, terms, part["rates"], {k: part[k] for k in part.keys() - {"rates"}}, *means
        )
        for part in (values["estimate"], values["draws"])
    )
    rest = (values[key] for key in ("is_mode", "diagnostics", "hyperparameters", "parameters"))
    extras: dict[str, Any] = {
        "chances": values.get("link_probability"),
        "notes": tuple(values.get("notes", ())),
        "unchecked": values.get("unchecked"),
        "window": values.get("window"),
        "failed": tuple(values.get("failed_checks", ())),
        "selection": tuple(Trial(**trial) for trial in values.get("selection", ())),
    }
    record = Record(**{k: v for k, v in values["record"].items() if k in _RECORD + _RECORD_SINCE})
    if (options := values.get("options")) is not None:
        options |= dict.fromkeys(values["options_not_kept"], ...)
    return Fit(values["method"], record, FittedPosterior(centre, draws, *rest, **extras), options)


def _describe_effects(effects: SequenceEffects) -> dict[str, Any]:
    reference = effects.reference
    strength = reference.kernels.terms[0].strength
    return {name: getattr(effects.population, name) for name in _POPULATION} | {
        "ages": effects.ages,
        "terms": [_describe(term) for term in reference.terms],
        "rates": reference.rates,
        "mark_strength": None if strength is None else float(strength),
        "background_columns": len(reference.levels),
        "unseen": reference.frame.unseen,
        "detection": reference.frame.detection and reference.frame.detection._asdict(),
    }


def _effects(values: dict[str, Any], frame: Frame) -> SequenceEffects:
    own = {"forgetting": 0.0} | values["effects"]
    detection = own["detection"] and Detection(**own["detection"])
    reference = FittedProcess(
        replace(frame, plane=None, unseen=own["unseen"], detection=detection),
        [_term(term, None, {}) for term in own["terms"]],
        own["rates"],
        {} if own["mark_strength"] is None else {"strength": own["mark_strength"]},
        np.zeros(own["background_columns"]),
        values["type_shares"],
    )
    population = Population(**{name: np.asarray(own[name], float) for name in _POPULATION})
    return SequenceEffects(reference, population, own["ages"])


def _describe(term: Any) -> dict[str, Any]:
    if type(term) not in _NAMES:
        raise InputError(
            f"the fit has a {type(term).__name__}, which is your own code, and a saved fit holds "
            "no code; keep its arrays, such as those of fit.draws()"
        )
    kind = _NAMES[type(term)]
    values = {"kind": kind} | {key: getattr(term, key) for key in KINDS[kind][1]}
    values |= {key: getattr(term, key) for key in _OPTIONAL if key in vars(term)}
    if isinstance(term, Input):
        values |= {key: getattr(term.series, key) for key in _SERIES}
        values["sequences"] = term.series.labels and list(term.series.labels)
    if isinstance(term, Map | Product):
        values["in_time"] = _describe(term.term)
    if isinstance(term, Product):
        values["by"] = [_describe(shape) | {"rates": rates} for shape, rates in term.by]
    if isinstance(term, Map):
        values |= term.blobs._asdict() | {"span": term.span}
    if isinstance(term, Radial):
        values |= {"splits": list(term.splits), "spacing": term.spacing}
    return values


def _term(
    values: dict[str, Any], plane: Plane | None, estimate: dict[str, Any], ground: Any = None
) -> Term:
    if values["kind"] not in KINDS:
        raise InputError(f"the file holds a {values['kind']!r} term, which needs a newer hawkax")
    cls, keys = KINDS[values["kind"]]
    fields = {key: values[key] for key in keys}
    fields |= {key: values[key] for key in _OPTIONAL if key in values}
    if cls is Input:
        labels = values["sequences"] and tuple(values["sequences"])
        fields["series"] = Series(**{key: values[key] for key in _SERIES}, labels=labels)
    if cls is Map:
        fields |= {"term": _term(values["in_time"], plane, estimate), "plane": plane}
        fields |= {"blobs": _blobs(values), "span": values.get("span", np.array([-np.inf, np.inf]))}
    if cls is Product:
        fields["term"] = _term(values["in_time"], plane, estimate)
        fields["by"] = tuple((_term(one, plane, estimate), one["rates"]) for one in values["by"])
    if issubclass(cls, Radial):
        fields |= {
            "plane": plane,
            "splits": tuple(values.get("splits", (1, 1))),
            "spacing": values.get("spacing"),
        }
    if cls is SiteKernel:
        fields["spatial_baseline"] = ground
    if cls is Exponentials:
        fields["decays"] = estimate["decays"]
    return cls(**fields)


def _blobs(values: dict[str, Any]) -> Blobs:
    """Where keys are absent, each blob is upright, is a layer, and is blind only in its fold."""
    count = len(values["shares"])
    plain = {"angles": np.zeros(count), "layers": np.arange(count), "blind": np.zeros((count, 2))}
    plain["lasts"] = np.ones(count, bool)
    if len(edges := values.get("edges", ())):
        folds = values["folds"][:, None]
        plain["blind"] = edges[np.maximum(folds + np.array([-1, 0]), 0)] * (folds > 0)
    return Blobs(*((plain | values)[key] for key in Blobs._fields))

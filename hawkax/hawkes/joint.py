"""The variational fit of a record with types, marks or places, or with a drifting background."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.hawkes import profile
from hawkax.hawkes.drift import Drift
from hawkax.hawkes.events import Events
from hawkax.hawkes.joint_search import JointSearch
from hawkax.hawkes.layout import Layout, Rows
from hawkax.hawkes.model import Inference, Problem, normal_draws
from hawkax.hawkes.nonparametric import PriorOptions, warn_if_cut_short
from hawkax.hawkes.plane import Plane
from hawkax.hawkes.process import Process
from hawkax.hawkes.reaches import Reaches

DRAWS = 1000
_MARK_SAMPLE = 2048
_STRENGTH_SPREAD = 3.0  # the prior's, per standard deviation of the marks


def lay_out(events: Events, kind: str, period: float | None, background: bool) -> Layout:
    """The basis for a record's columns, but for its nodes."""
    plane = marks = None
    if events.locations is not None:
        if events.locations.shape[1] != 2:
            raise InputError(
                f"locations must have two coordinates, not {events.locations.shape[1]}"
            )
        blobs = int(np.clip(len(events) // 20, 1, 64 if kind == "constant" else 24))
        assert events.region is not None
        plane = Plane.around(
            events.locations, events.region, events.geographic, blobs if background else 1
        )
    labels = list(events.type_labels) if events.types is not None else []
    if events.marks is not None:
        if not np.ptp(events.marks):
            raise InputError(
                f"every mark is {events.marks[0]:g}, so they can explain nothing; leave them out"
            )
        samples = [events.marks[events.types == label] for label in labels] or [events.marks]
        levels = (np.arange(size := min(len(events), _MARK_SAMPLE)) + 0.5) / size
        marks = np.array(
            [
                np.quantile(s if len(s) else events.marks, levels, method="inverted_cdf")
                for s in samples
            ]
        )
    size = 1 if kind == "constant" else 32 if plane is None else 12
    start, length = float(events.windows.min()), float(np.ptp(events.windows))
    origin = None if events.origin is None else str(events.origin)
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return Layout(
        np.zeros(0), Drift(kind, size, start, period or length), labels, marks, plane, None, origin
    )


def fit_joint(
    problem: Problem, layout: Layout, *, radius: float | None = None, **prior: Any
) -> Inference:
    """A plain fit of the times places the nodes; then everything is learned together."""
    options = PriorOptions(**prior)
    if options.variance is not None:
        raise InputError(
            "with types, marks, places or drift each variance is learned; leave out variance"
        )
    if radius is not None and layout.plane is None:
        raise InputError(
            "radius limits the distance of triggering, but the events have no locations"
        )
    reaches = Reaches(problem, layout, options, radius, prior.get("num_nodes"))
    peak = profile.Peak(0.0, 0.0, np.zeros((layout.types, 1)))
    for _ in range(2):
        search = JointSearch(problem, *reaches.prior())
        search.settle(peak.value)
        search.restart(reaches.far_moves(search.prior))
        search.climb()
        if not reaches.move(search.prior.values(search.choice)):
            break
    if layout.marks is not None:
        peak = _mark_strength(search, peak.value)
    before = search.choice
    if layout.marks is not None:
        search.climb()
    search.lengthen()
    if layout.marks is not None and search.choice != before:
        peak = _mark_strength(search, peak.value)
    strength, deviation, shift = peak
    converged = all(target.converged for target in search.targets)
    diagnostics = Diagnostics(
        converged, len(search.trace), "penalised ELBO", np.array(search.trace)
    )
    diagnostics.check()
    along, draws = normal_draws(problem.rng, 1)[:DRAWS], []
    for k, target in enumerate(search.targets):
        mean, covariance = target.posterior.weights
        weights = (
            mean + normal_draws(problem.rng, len(mean))[:DRAWS] @ np.linalg.cholesky(covariance).T
        )
        draws.append(np.float32((weights @ search.factor(k).T + along * shift[k])[:, 1:] ** 2))
    means = np.array([target.posterior.roots.rates()[0] for target in search.targets])
    rates = (means + shift**2)[:, 1:]
    centre = process(problem, search.prior.layout, rates, strength)
    sample = replace(
        centre, rates=np.stack(draws, axis=1), strength=strength + deviation * along[:, 0]
    )
    warn_if_cut_short(centre, sample, problem)
    named = {} if layout.marks is None else {"mark_strength": np.append(strength, sample.strength)}
    return Inference(centre, sample, False, diagnostics, _described(search), named)


def _mark_strength(search: JointSearch, start: float) -> profile.Peak:
    columns = search.problem.timeline.columns
    assert columns is not None
    assert columns.marks is not None
    spread, best = _STRENGTH_SPREAD / columns.marks.std(), (-np.inf, search.targets)

    def evaluate(strength: float) -> tuple[float, np.ndarray]:
        nonlocal best
        search.targets = best[1]  # a poor strength can shrink a link to zero, where it would stay
        score = search.settle(strength) - (strength / spread) ** 2 / 2
        best = max(best, (score, search.targets), key=lambda pair: pair[0])
        return score, np.array([target.posterior.roots.mean for target in search.targets])

    return profile.climb(evaluate, start, spread / 20, spread)


def process(problem: Problem, layout: Layout, rates: np.ndarray, strength: float) -> Process:
    """The process with these rates, and with the record's mix of types and times."""
    rows = Rows(layout, problem.timeline, strength)
    watched, counts = rows.watched(), np.bincount(rows.columns.types, minlength=layout.types)
    return Process(
        layout, rates, np.asarray(strength), watched / watched.sum(), counts / counts.sum()
    )


def _described(search: JointSearch) -> dict[str, Any]:
    chosen, drift = search.prior.values(search.choice), search.prior.layout.drift
    log_axis = bool(np.isfinite(chosen["offset"]))
    described = {
        "kernel_end": chosen["end"],
        "axis": "log" if log_axis else "linear",
        "lag_offset": float(chosen["offset"]) if log_axis else None,
        "lengthscale": chosen.get("lengthscale"),
    }
    if "area_end" in chosen:
        described["radius"] = float(np.sqrt(chosen["area_end"] / np.pi))
        described["radial_scale"] = chosen["area_lengthscale"]
    if "drift" in chosen:
        described |= {"drift": drift.kind, "drift_scale": chosen["drift"] * drift.length}
    return described

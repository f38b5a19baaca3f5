"""The variational fit of a record with types, marks or places, or with a drifting background."""

from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.hawkes import profile
from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.drift import Drift
from hawkax.hawkes.events import Events
from hawkax.hawkes.joint_prior import LENGTHSCALES, Choice, JointPrior
from hawkax.hawkes.joint_search import JointSearch
from hawkax.hawkes.layout import Layout, Rows
from hawkax.hawkes.model import Inference, Problem, normal_draws
from hawkax.hawkes.nonparametric import PriorOptions, warn_if_cut_short
from hawkax.hawkes.plane import Plane
from hawkax.hawkes.process import Process
from hawkax.hawkes.zoom import Grid

DRAWS = 1000
_MARK_SAMPLE, _MOST_PAIRS = 2048, 3e8
# Nodes in lag and in area, by whether there are places and whether there are several types.
_SIZES = {
    (False, False): (48, 1),
    (False, True): (24, 1),
    (True, False): (14, 13),
    (True, True): (12, 10),
}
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
    reaches = _Reaches(problem, layout, options, radius, prior.get("resolution"))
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
    rates = (np.array([target.posterior.roots.rates()[0] for target in search.targets]) + shift**2)[
        :, 1:
    ]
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


class _Reaches:
    """How far the nodes extend in lag and in area, and the priors that go with them."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        options: PriorOptions,
        radius: Any,
        count: int | None,
    ) -> None:
        self.problem, self.layout, self.options = problem, layout, options
        search, found = options.search(problem)
        space, best = search.space, found[0].setting
        self.end = float(
            space.nodes[min(max(c.setting.cut for c in found) + 1, len(space.nodes) - 1)]
        )
        self.offsets, self.offset = space.offsets, space.offsets[best.warp]
        self.covariance, self.learn_scale = space.covariance, space.learn_lengthscale
        self.lengthscale = space.lengthscale(best)
        # Times alone understate how long an event matters near its own place.
        stretch = 1.3 if layout.plane is None else 10
        self.reach = problem.support or max(self.end, min(stretch * self.end, problem.steady_lag))
        if layout.drift.kind == "smooth" and not problem.support and problem.background:
            # A tail longer than the background's own steps cannot be told from drift.
            self.reach = min(self.reach, layout.drift.length / 32)
            self.end = min(self.end, self.reach)
        self.count, self.rings = _SIZES[layout.plane is not None, layout.types > 1]
        self.count = count or self.count
        self.free_area, self.area = radius is None, 0.0
        if layout.plane is not None:
            from scipy.spatial import KDTree

            radius = (
                np.hypot(*layout.plane.sides) / 2
                if radius is None
                else validate.positive("radius", radius)
            )
            places = np.unique(problem.timeline.columns.places[-20_000:], axis=0)  # type: ignore[union-attr, index]
            nearest = np.median(KDTree(places).query(places, [2])[0])
            self.area, self.finest = np.pi * radius**2, np.pi * min(nearest, radius / 10) ** 2
            self.area_end = self.area
            if (pairs := len(problem.timeline.times) * problem.rate * self.reach) > _MOST_PAIRS:
                self.reach = self.end = self._affordable(pairs)

    def prior(self) -> tuple[JointPrior, Choice]:
        """The priors on the present nodes, and the choice to start from."""
        bend = min(self.offset, self.end / (1 if self.layout.plane is None else 3))
        nodes = Grid(self.reach, bend, 0.25).nodes(self.count)
        layout, may_end = replace(self.layout, nodes=nodes), self.problem.background
        # With only types added, the plain fit has already seen the sum of all the kernels.
        settled = layout.types > 3 and layout.plane is None and layout.drift.kind == "constant"
        ends = (
            nodes[: 3 : -1 if self.count < 32 else -2][::-1].tolist() if may_end else [self.reach]
        )
        options = {"end": [min(ends, key=lambda e: abs(e - self.end))] if settled else ends}
        options["offset"] = [self.offset] if settled else self.offsets
        wanted = {
            "end": self.end,
            "offset": self.offset,
            "lengthscale": self.lengthscale,
            "drift": 0.125,
        }
        if self.learn_scale:
            options["lengthscale"] = LENGTHSCALES
        if layout.drift.kind != "constant":
            options["drift"] = [2.0**-k for k in range(6)]
        if layout.plane is not None:
            layout = replace(
                layout, areas=(areas := LagAxis(self.area, self.finest).nodes(self.rings))
            )
            options |= {"area_end": areas[3:].tolist(), "area_offset": areas[1::2].tolist()}
            options["area_lengthscale"] = LENGTHSCALES[:8]
            wanted |= {"area_end": self.area_end, "area_offset": areas[3], "area_lengthscale": 0.35}
        choice = {
            k: int(np.argmin(np.abs(1 / np.array(v) - 1 / wanted[k]))) for k, v in options.items()
        }
        return JointPrior(layout, self.covariance, options, self.problem.rate), choice

    def far_moves(self, prior: JointPrior) -> list[Choice]:
        """Shorter kernels to try, where the plain fit may have read a drift as a long tail."""
        if self.layout.drift.kind == "constant":
            return []
        smooth = {"lengthscale": LENGTHSCALES.index(0.25)} if self.learn_scale else {}
        ends, offsets = range(len(prior.options["end"])), np.array(prior.options["offset"])
        bends = (
            int(np.argmin(np.abs(np.log(offsets / prior.options["end"][k]) + 1))) for k in ends
        )
        return [{"end": k, "offset": bend} | smooth for k, bend in zip(ends, bends, strict=True)][
            ::2
        ]

    def move(self, chosen: dict[str, float]) -> bool:
        """Bring the nodes in to where the kernel ended, if most of them lay beyond it."""
        self.end, self.offset, moved = chosen["end"], chosen["offset"], False
        self.lengthscale, self.area_end = chosen.get("lengthscale", 1), chosen.get("area_end", 0)
        if self.problem.support is None and self.end < self.reach / 4:
            self.reach, moved = 1.5 * self.end, True
        if self.free_area and self.area_end < self.area / 16:
            self.area, moved = 2.5 * self.area_end, True
        return moved

    def _affordable(self, pairs: float) -> float:
        reach = self.reach * _MOST_PAIRS / pairs
        if self.problem.support or reach < self.end:
            raise InputError(
                f"a fit in space visits every pair of events within the support, and there are "
                f"about {pairs:.1g}; give a support below {reach:.2g}, or fit part of the record"
            )
        return reach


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

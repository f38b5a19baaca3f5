"""The priors on offer for the kernels: lag axes, ends and lengthscales, on one set of nodes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import exprel

from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.rows.hats import hat_masses
from hawkax.hawkes.terms.base import Family, Setting, leading_directions
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.kernel_options import (
    SCALES,
    Grid,
    PriorOptions,
    default_nodes,
    lengthscale,
    scale_neg_log_prior,
)
from hawkax.hawkes.terms.trigger import PriorLayout, Trigger

_TILTS = (0.0, 0.1, 0.2, 0.35, 0.6, 1.0)
_ABRUPT_END = 4.0  # nats
_LAGS_TO_END = 3.0  # a kernel's end, in mean lags
_LEAST_DELAY = 0.3  # as a share of the end. A shorter one leaves little room for f^2 to pile up in.

Quantile = Callable[[str, float], int]  # of an axis's index, under a search's posterior


@dataclass(frozen=True, eq=False)
class Kernels(Family):
    """A kernel from each source. They share their axis, end and lengthscale, but not a variance.

    The axes are "warp" for the lag axis, "cut" for the last node, "scale" for the lengthscale,
    "tilt" for the power of the tail, and "start" for the first node after a delay.

    Attributes:
        sources: the keywords that say whose events each term sums.
        longest: the longest triggering that the background leaves room for.
    """

    has_idle_links: ClassVar[bool] = True  # whether a kernel may be off

    census: Census
    sources: list[dict[str, Any]]
    support: float | None
    background: bool
    longest: float = np.inf
    options: PriorOptions = field(default_factory=PriorOptions)
    count: int = 48
    grid: Grid = Grid(1.0, 1.0, 0.0)  # noqa: RUF009

    def given(self, prior: dict[str, Any]) -> "Kernels":
        """With the user's options, on a first grid that is wide enough for any kernel."""
        options = PriorOptions(**prior)
        count = options.num_nodes if "num_nodes" in prior else self._default_count
        wide = Grid(self.limit, self._short_lags[1], 0.0 if self.learns_support else 0.4)
        return replace(self, options=options, count=count, grid=wide)

    @property
    def limit(self) -> float:
        """The longest support on offer. Lags above half a window are too seldom seen."""
        window = self.census.longest
        return self.support or (min(window / 2, self.longest) if self.background else window)

    @property
    def learns_support(self) -> bool:
        """Cascades keep the whole window: a gap beyond the support would have probability 0."""
        return self.support is None and self.background

    @cached_property
    def nodes(self) -> Float[np.ndarray, " g"]:
        """The lags of the nodes."""
        return self.grid.nodes(self.count)

    @cached_property
    def terms(self) -> list[Trigger]:  # type: ignore[override]
        """One for each source."""
        return [self._term(self.nodes, **source) for source in self.sources]

    @cached_property
    def offsets(self) -> list[float]:
        """The lag axes, from linear to the most logarithmic."""
        if self.options.lag_offset is not None:
            return [self.options.lag_offset]
        reach = self.grid.reach
        count = 1 + int(np.log(max(reach / self._short_lags[1], 1)) / np.log(self._warp_ratio))
        warped = [reach / self._warp_ratio**k for k in range(count + 1)]
        return {"auto": [np.inf, *warped], "linear": [np.inf], "log": warped}[self.options.axis]

    @cached_property
    def axes(self) -> dict[str, range]:  # type: ignore[override]
        """A given support is a bound, unless a given lengthscale is measured against it."""
        last, step, scaled = (
            self.count - 1,
            1 + (self.count >= 32),
            self.options.learns("lengthscale"),
        )
        first = int(np.clip(np.searchsorted(self.nodes, self._short_lags[0]), 3, last))
        if not (self.learns_support or (self.background and scaled)):
            first = last
        cuts = range(last, first - 1, -step)[::-1]
        return ({"scale": SCALES} if scaled else {}) | {
            "cut": cuts,
            "warp": range(len(self.offsets)),
            "tilt": range(len(_TILTS) if scaled and self.options.covariance != "cosine" else 1),
            "start": range(
                last - 1 if first < last and scaled and np.isinf(self.offsets[0]) else 1
            ),
        }

    def allows(self, setting: Setting) -> bool:
        """A kernel that comes after a delay is on a linear axis, and only a log axis tilts."""
        start, cut = setting["start"], setting["cut"]
        if setting["tilt"] and np.isinf(self.offsets[setting["warp"]]):
            return False
        late = self.nodes[start] >= _LEAST_DELAY * self.nodes[cut]
        return not start or bool(late and start < cut and not setting["warp"])

    def axis(self, setting: Setting) -> LagAxis:
        """The lag axis of a setting, counted from its start."""
        length = float(self.nodes[setting["cut"]] - self.nodes[setting["start"]])
        return LagAxis(length, self.offsets[setting["warp"]])

    def in_lag(self, rates: Float[np.ndarray, " k"]) -> PiecewiseLinear:
        """The kernel for one term's rates."""
        return PiecewiseLinear(self.nodes, rates)

    def mass(self, rates: Float[np.ndarray, " k"]) -> float:
        """Its integral."""
        return float(rates @ self._masses)

    def starts(self) -> list[dict[str, int]]:
        """Far apart: linear and log axes, ending early and late, smooth and rough."""
        cuts, count = self.axes["cut"], len(self.offsets)
        early = min(cuts, key=lambda cut: abs(self.nodes[cut] - 0.4 * self.nodes[-1]))
        ways = {
            "warp": sorted({0, count // 2, max(count - 2, 0)}),
            "cut": sorted({early, cuts[-1]}),
            "start": [0],
            "tilt": [0],
        }
        ways |= {"scale": [3, 7]} if "scale" in self.axes else {}
        return [dict(zip(ways, point, strict=True)) for point in itertools.product(*ways.values())]

    def leaps(self, setting: Setting, rates: Float[np.ndarray, "types k"]) -> list[Setting]:
        """Settings that hold only the kernel's highest peak. No path of small steps leads there."""
        values = self.in_lag(rates.reshape(-1, self.terms[0].size).sum(axis=0)).values
        peak, found = int(np.argmax(values * hat_masses(self.nodes) ** 0.5)), []
        for floor in (0.01, 0.1):
            low = np.flatnonzero(values < floor * values[peak])
            start, end = low[low < peak].max(initial=0), low[low > peak].min(initial=self.count - 1)
            cut = next(cut for cut in self.axes["cut"] if cut >= end)
            if not setting["start"]:
                short = setting.moved(cut=cut, **({"scale": 1} if "scale" in setting else {}))
                found += [short] * bool(4 * self.nodes[cut] < self.nodes[setting["cut"]])
                delayed = setting.moved(start=int(start), cut=cut, warp=0, tilt=0, scale=3)
                found += [delayed] * bool(start and "scale" in setting)
        found = found or [setting.moved(start=0, scale=6)] * bool(setting["start"])
        return found + self._plateaus(setting, values)

    def _plateaus(self, setting: Setting, values: Float[np.ndarray, " g"]) -> list[Setting]:
        """Flat kernels with sharp edges, if most of the mass lies where this one is high."""
        masses = values * hat_masses(self.nodes)
        high = np.flatnonzero(values >= values @ masses / (masses.sum() + 1e-300) / 2)
        is_one_run = len(high) == high[-1] - high[0] + 1
        if "scale" not in setting or not is_one_run or masses[high].sum() < 0.85 * masses.sum():
            return []
        cuts = sorted(self.axes["cut"], key=lambda cut: abs(cut - high[-1] + 0.25))[:2]
        flat = setting.moved(start=int(high[0]), warp=0, tilt=0, scale=SCALES[0])
        return [own for cut in cuts if self.allows(own := flat.moved(cut=cut))]

    def shapes(self) -> tuple[Float[np.ndarray, "s k"], Float[np.ndarray, " s"]]:
        """Decays and bumps of unit mass that these nodes resolve, and the log of each one's prior.

        The prior is over all lags, so that nodes placed on a chance peak do not flatter it.
        """
        nodes, shortest = self.nodes, min(self._short_lags[1], self.limit / 8)
        shapes, priors = [], []
        for width, share in ((0, 0.5), (1 / 2, 0.2), (1 / 4, 0.1), (1 / 8, 0.1), (1 / 32, 0.1)):
            lags = np.exp(np.arange(np.log(self.limit), np.log(shortest), -(width or 0.5)))
            prior = (1 + lags * self.census.rate) ** -0.5
            spacing = np.interp(lags, nodes[1:], np.diff(nodes))
            seen = (lags <= nodes[-1]) & (spacing <= 3 * lags * (width or 1))
            seen[np.argmin(np.abs(np.log(lags / nodes[-1])))] |= not width
            ratios = nodes[None] / lags[seen, None]
            shapes.append(np.exp(-(((ratios - 1) / width) ** 2) / 2 if width else -3 * ratios))
            priors.append(np.log(share * prior / prior.sum())[seen])
        table = np.vstack(shapes) + 1e-12
        return table / (table @ hat_masses(nodes))[:, None], np.concatenate(priors)

    def nearest(self, other: "Kernels", setting: Setting) -> Setting:
        """The setting here that is most like one on other nodes."""
        axis = other.axis(setting)
        bends = np.log1p(axis.support / np.array(self.offsets))
        warp = int(np.argmin(np.abs(bends - np.log1p(axis.support / axis.offset))))
        start, cut = (
            min(self.axes[name], key=lambda k: abs(self.nodes[k] - other.nodes[setting[name]]))
            for name in ("start", "cut")
        )
        found = setting.moved(warp=warp, cut=cut, start=start)
        return found if self.allows(found) else found.moved(start=0, tilt=0)

    def carried(self, other: "Kernels", rates: Float[np.ndarray, "types k"]) -> np.ndarray | None:
        """Rates on other nodes as rates on these, if that is simple."""
        curves = other.terms[0]._curve(rates.reshape(len(rates), len(self.sources), -1))
        return curves(self.nodes).reshape(len(rates), -1)

    def placed(self, other: "Kernels", best: Setting, quantile: Quantile) -> "Kernels":
        """On nodes that lie where a search on others found the kernel."""
        reach, last = self.limit, other.count - 1
        if self.learns_support:
            beyond = other.nodes[min(quantile("cut", 0.9) + 1, last)]
            reach = min(reach, beyond * (6 if best["cut"] == last else 1.5))
        focus = None
        if best["start"]:
            start, end = other.nodes[[best["start"] - 1, min(best["cut"] + 1, last)]]
            focus = max(start - (end - start) / 4, 0), min(end + (end - start) / 4, reach)
        return replace(self, grid=Grid(reach, min(other.offsets[best["warp"]], reach), 0.25, focus))

    def serves(self, wanted: "Kernels", slack: float = 1.0) -> bool:
        """Whether these nodes resolve about as much as those would."""
        reach, offset = (new / old for new, old in zip(wanted.grid[:2], self.grid[:2], strict=True))
        near = 0.4 < reach < 1.3 * slack and 0.1 / slack < offset < 10 * slack
        if wanted.grid.focus is not None:
            now, then = (np.histogram(k.nodes, wanted.grid.focus)[0][0] for k in (self, wanted))
            near = near and now > then / 2
        return near and self.grid.even_share > 0

    def with_prior(self, setting: Setting) -> Iterator[Trigger]:
        covariance, layout = self.options.kernel(setting.get("scale")), self._layout(setting)
        if self._rank is not None:
            kept = leading_directions(layout.factor(covariance), self._masses, self._rank)
            layout = layout._replace(directions=kept)
        return (replace(term, covariance=covariance, layout=layout) for term in self.terms)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        return np.ones((int(self.options.learns("variance")), weights))

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        """Minus the log prior of a setting, up to a constant.

        The lengthscale is log-normal. The log of the kernel's end is flat up to the mean gap and
        then falls off, because the data can never rule out a long, faint tail in place of the
        background. Kernels seldom end abruptly, so one that does pays a bounded penalty, unless it
        ends where the user said. The log of a delay is flat.

        The fall keeps a record with no triggering nearer to 0, and its steep part keeps a faint
        drift from passing for a tail. The abrupt end's penalty is a trade: it helps the bands on
        kernels that taper, and harms those on a box.
        """
        cut, census, mass = setting["cut"], self.census, self.mass(rates)
        before, end = self.nodes[cut - 1 : cut + 1]
        total = np.log1p(end * census.rate * self.background) / 2 - np.log(np.log(end / before))
        if "scale" in setting:
            total += scale_neg_log_prior(setting["scale"])
        if self.learns_support:
            # An explosive cascade makes all its events in few generations, so its kernel is long.
            generations = np.log(census.events) / np.log(max(mass / len(self.sources), 1 + 1e-9))
            usual = max(census.steady_lag, _LAGS_TO_END * census.longest / generations)
            total += 2 * max(np.log(end / usual), 0) ** 2
        if start := setting["start"]:
            total -= np.log(1 - self.nodes[start] / self.nodes[start + 1])
        if self.learns_support or end < self.nodes[-1]:
            edge = (end - self.nodes[start]) * self.in_lag(rates).values[cut]
            total += _ABRUPT_END * edge / (edge + 0.1 * mass + 1e-300)
        return float(total)

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        axis, options = self.axis(setting), self.options
        chosen: dict[str, Any] = {
            "kernel_start": float(self.nodes[setting["start"]]) or None,
            "kernel_end": float(self.nodes[setting["cut"]]),
            "axis": "log" if np.isfinite(axis.offset) else "linear",
            "lag_offset": float(axis.offset) if np.isfinite(axis.offset) else None,
            "tail_exponent": 1 + _TILTS[setting["tilt"]] if np.isfinite(axis.offset) else None,
            "covariance": type(options.covariance).__name__,
        }
        if isinstance(options.covariance, str):
            chosen["covariance"] = options.covariance
            chosen["lengthscale"] = options.lengthscale or lengthscale(setting["scale"])
            chosen["variance"] = options.variance or variance
        return chosen

    def trimmed(self, settings: list[Setting]) -> tuple[list[Trigger], np.ndarray]:
        """The terms, and a mask of each one's columns, less the nodes that no setting reaches."""
        # The kernel falls to zero one node past the longest cut, unless that is the last.
        end = self.count if self.support else max(setting["cut"] for setting in settings) + 2
        kept = np.resize(np.arange(self.count) < end, self.terms[0].size)
        return [self._term(self.nodes[:end], **source) for source in self.sources], kept

    def _term(self, nodes: np.ndarray, **source: Any) -> Trigger:
        return Trigger(nodes, **source)

    def _layout(self, setting: Setting) -> PriorLayout:
        lags, axis = self.nodes - self.nodes[setting["start"]], self.axis(setting)
        layout = PriorLayout.on(axis, np.where(lags < 0, 2 * self.limit, lags))
        return tilted(layout, axis, self.nodes, _TILTS[setting["tilt"]])

    @property
    def _default_count(self) -> int:
        return default_nodes(len(self.sources) > 1, has_places=False)

    @property
    def _warp_ratio(self) -> float:
        return 4.0

    @property
    def _rank(self) -> int | None:
        return None if len(self.sources) == 1 else min(self.count // 2, 24)

    @property
    def _masses(self) -> Float[np.ndarray, " k"]:
        return hat_masses(self.nodes)

    @property
    def _short_lags(self) -> tuple[float, float]:
        """The shortest support on offer, and the lag below which there is too little to resolve."""
        if not len(gaps := self.census.gaps):
            return self.limit, self.limit
        finest = gaps[min(max(3, len(gaps) // 1000), len(gaps) - 1)]
        return gaps[len(gaps) // 20], float(np.clip(finest, self.limit * 1e-12, self.limit))


def tilted(
    layout: PriorLayout, axis: LagAxis, nodes: Float[np.ndarray, " g"], tilt: float
) -> PriorLayout:
    """A constant f is the power law 1 / (offset + lag). A tilt steepens that, at the same mass."""
    bend = tilt * np.log1p(np.append(nodes, axis.support) / axis.offset)
    return layout._replace(
        envelope=layout.envelope * np.sqrt(np.exp(-bend[:-1]) / exprel(-bend[-1]))
    )

"""Simulating a `Process`, from nothing or onward from a record, many paths at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.events import Events
from hawkax.hawkes.layout import Layout
from hawkax.hawkes.process import Process
from hawkax.hawkes.simulation import Table
from hawkax.hawkes.timeline import Timeline
from hawkax.hawkes.triggering import PiecewiseLinear


class Brood(NamedTuple):
    """Events of several paths. Without marks or places, those arrays hold zeros."""

    paths: Int[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]
    types: Int[np.ndarray, " n"]
    marks: Float[np.ndarray, " n"]
    places: Float[np.ndarray, "n 2"]

    def take(self, index: np.ndarray) -> "Brood":
        """Some of the events."""
        return Brood(*(part[index] for part in self))

    @classmethod
    def join(cls, broods: list["Brood"]) -> "Brood":
        """All the events."""
        return cls(*map(np.concatenate, zip(*broods, strict=True)))

    def as_events(
        self, layout: Layout, paths: int, start: float, end: float, unit: str | None
    ) -> Events:
        """With a sequence for each path, and times moved on by `start`."""
        order = np.argsort(self.paths, kind="stable")
        cuts = np.cumsum(np.bincount(self.paths, minlength=paths))[:-1]
        columns: dict = {"times": np.minimum(start + self.times, end)}
        if layout.labels:
            columns["types"] = np.array(layout.labels)[self.types]
        if layout.marks is not None:
            columns["marks"] = self.marks
        if layout.plane is not None:
            columns["locations"] = layout.plane.restore(self.places)
        columns = {name: np.split(values[order], cuts) for name, values in columns.items()}
        if layout.plane is not None:
            columns |= {"region": layout.plane.region, "geographic": layout.plane.geographic}
        return Events(**columns, start=start, end=end, type_labels=layout.labels or None, unit=unit)


class Simulator:
    """Paths over [0, `length`], each under its own draw. A path stops at `limit` events."""

    def __init__(self, draws: Process, length: float, limit: int, rng: np.random.Generator) -> None:
        self.draws, self.layout, self.length, self.rng = draws, draws.layout, length, rng
        self.limit, self.count = limit, len(draws.rates)
        self.totals, self.stopped = np.zeros(self.count), np.zeros(self.count, bool)
        self.background, self.kernels = self.layout.split(draws.rates)
        masses = np.moveaxis(self.kernels * self.layout.masses, 1, 2)  # [path, source, target, ...]
        self.running = np.cumsum(masses.reshape(self.count * self.layout.types, -1), axis=1)
        self.lags = _hats(self.layout.nodes)
        self.rings = None if self.layout.areas is None else _hats(self.layout.areas)

    def run(self, first: Brood) -> Brood:
        """These events and all their descendants."""
        broods = [first]
        while len(broods[-1].paths):
            broods.append(self._children(broods[-1]))
        return Brood.join(broods)

    def immigrants(self, clocks: Float[np.ndarray, " sequences"]) -> Brood:
        """The background's events in sequences that begin at these times, by thinning."""
        peaks = self.background.max(axis=-1).astype(float)
        paths, types, where = self._expand(peaks * self.length * len(clocks))
        times = self.rng.random(len(paths)) * self.length
        hats = self.layout.drift(times + self.rng.choice(clocks, len(times)))
        rates = np.vecdot(hats, self.background[paths, types, where])
        plane = self.layout.plane
        kept = self.rng.random(len(paths)) * peaks[paths, types, where] < rates
        self.totals -= np.bincount(paths[~kept], minlength=self.count)
        places = np.zeros((len(paths), 2)) if plane is None else plane.draw(where, self.rng)
        return self._born(paths, times, types, places).take(kept)

    def founders(self) -> Brood:
        """One event at time 0 in each path, to start a cascade."""
        types = self.rng.choice(self.layout.types, self.count, p=self.draws.mix)
        plane = self.layout.plane
        places = np.zeros((self.count, 2)) if plane is None else plane.draw(0 * types, self.rng)
        return self._born(np.arange(self.count), np.zeros(self.count), types, places)

    def heirs(self, timeline: Timeline) -> Brood:
        """The children still to come of a record's events, with each sequence's end as time 0."""
        columns, layout = timeline.columns, self.layout
        assert columns is not None
        ages = np.repeat(timeline.closes.times, np.diff(timeline.offsets)) - timeline.times
        hats, broods = PiecewiseLinear(layout.nodes, np.eye(len(layout.nodes))), []
        for source in range(layout.types):
            parents = np.flatnonzero((columns.types == source) & (ages < layout.nodes[-1]))
            ends = [hats.integral(ages[parents] + ahead) for ahead in (0, self.length)]
            due, weights = np.maximum(ends[1] - ends[0], 0), np.ones((1, len(parents)))
            if columns.marks is not None:
                weights = layout.productivity(
                    self.draws.strength, columns.types[parents], columns.marks[parents]
                )
            expected = self.kernels[:, :, source] * (
                layout.masses / layout.masses.sum(axis=0) * _area(layout)
            )
            paths, types, ring, cell = self._expand(expected * (weights @ due.T)[:, None, None])
            if not len(paths):
                continue
            chosen = parents[_pick(np.cumsum(due * weights.mean(axis=0), axis=1), cell, self.rng)]
            lower, upper = (
                self.lags.shares(cell, ages[chosen] + ahead) for ahead in (0, self.length)
            )
            times = (self.lags.points(cell, self.rng.uniform(lower, upper)) - ages[chosen]).clip(
                0, self.length
            )
            places = (
                np.zeros((len(chosen), 2)) if columns.places is None else columns.places[chosen]
            )
            broods.append(self._placed(paths, times, types, ring, places))
        none = np.zeros(0, int)
        return Brood.join([self._born(none, np.zeros(0), none, np.zeros((0, 2))), *broods])

    def _children(self, parents: Brood) -> Brood:
        rows, layout = parents.paths * self.layout.types + parents.types, self.layout
        expected = self.running[rows, -1]
        if layout.marks is not None:
            strength = self.draws.strength
            levels = layout.productivity(strength, np.arange(layout.types), layout.marks[:, -1])
            above = parents.marks - layout.marks[parents.types, -1]
            expected = (
                expected
                * levels[parents.paths, parents.types]
                * np.exp(strength[parents.paths] * above)
            )
        of = np.repeat(np.arange(len(rows)), self._counts(expected, parents.paths))
        shape = (layout.types, *layout.kernel_shape[1:])
        types, ring, cell = np.unravel_index(_pick(self.running, rows[of], self.rng), shape)
        times = parents.times[of] + self.lags.points(cell, self.rng.random(len(of)))
        return self._placed(parents.paths[of], times, types, ring, parents.places[of])

    def _placed(
        self,
        paths: np.ndarray,
        times: np.ndarray,
        types: np.ndarray,
        ring: np.ndarray,
        around: np.ndarray,
    ) -> Brood:
        """Children in these rings around their parents, less those beyond the window or region."""
        kept, plane = times <= self.length, self.layout.plane
        if plane is not None and self.rings is not None:
            radii = np.sqrt(self.rings.points(ring, self.rng.random(len(ring))) / np.pi)
            angles = self.rng.uniform(0, 2 * np.pi, len(ring))
            around = around + (radii * [np.cos(angles), np.sin(angles)]).T
            kept &= np.all((around >= 0) & (around <= plane.sides), axis=1)
        self.totals -= np.bincount(paths[~kept], minlength=self.count)
        return self._born(paths, times, types, around).take(kept)

    def _born(
        self, paths: np.ndarray, times: np.ndarray, types: np.ndarray, places: np.ndarray
    ) -> Brood:
        pool = np.zeros((self.layout.types, 1)) if self.layout.marks is None else self.layout.marks
        return Brood(
            paths,
            times,
            types,
            pool[types, self.rng.integers(pool.shape[1], size=len(types))],
            places,
        )

    def _expand(self, expected: np.ndarray) -> tuple[np.ndarray, ...]:
        """The indices of Poisson events with these means, whose first axis is the path."""
        paths = np.repeat(np.arange(self.count), expected[0].size)
        cells = np.repeat(np.arange(expected.size), self._counts(expected.ravel(), paths))
        return np.unravel_index(cells, expected.shape)

    def _counts(self, expected: np.ndarray, paths: np.ndarray) -> np.ndarray:
        counts = self.rng.poisson(np.minimum(expected, 1e11))
        self.totals += np.bincount(paths, counts, self.count)
        self.stopped |= self.totals > self.limit
        return np.where(self.stopped[paths], 0, counts)


def simulate(
    process: Process,
    background: bool,
    start: float,
    end: float,
    sequences: int,
    limit: int,
    rng: np.random.Generator,
) -> Brood:
    """Independent sequences under one set of rates, with `limit` events among them all."""
    rates = np.broadcast_to(process.rates, (sequences, *process.rates.shape))
    copies = replace(process, rates=rates, strength=np.full(sequences, process.strength))
    simulator = Simulator(copies, end - start, limit // sequences, rng)
    found = simulator.run(
        simulator.immigrants(np.array([start])) if background else simulator.founders()
    )
    if simulator.stopped.any():
        raise over_limit("simulation", limit, process)
    return found


def over_limit(what: str, limit: int, process: Process) -> InputError:
    """The error for a process that outgrew its event limit."""
    radius = np.median(process.spectral_radius())
    return InputError(
        f"the {what} stopped at the limit of {limit:,} events: with a spectral radius of "
        f"{radius:.3g} the process {'is explosive' if radius >= 1 else 'has too many events'}; "
        "shorten the span or raise max_events"
    )


def _area(layout: Layout) -> float:
    return 1.0 if layout.areas is None else float(layout.areas[-1])


def _hats(nodes: np.ndarray) -> Table:
    """A row for each hat function."""
    return Table.of(PiecewiseLinear(nodes, np.eye(len(nodes))), nodes[-1], 32 * len(nodes))


def _pick(running: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column from each of these rows of cumulative weights."""
    levels = running / np.maximum(running[:, -1:], 1e-300) + 2 * np.arange(len(running))[:, None]
    found = np.searchsorted(levels.ravel(), 2 * rows + rng.random(len(rows)), side="right")
    return np.minimum(found - rows * running.shape[1], running.shape[1] - 1)

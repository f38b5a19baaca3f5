"""Fits that a process makes on its part of the data. New processes import this by name."""

import itertools
import warnings

import jax
import numpy as np

import hawkax as hx
from hawkax.core.team import Team

NUMBERS = np.array([3.5, -2.0, 0.0, 1e-300, -1e9, 3.5, 7.0, -2.5])


def sequences(ends, background=1.0):
    kernel = {"kernel": lambda lag: 2.5 * np.exp(-5 * lag), "support": 3.0}
    return [
        hx.hawkes.simulate(background=background, **kernel, end=end, seed=k).times
        for k, end in enumerate(ends)
    ]


def hawkes(times, ends, own, **options):
    fit = hx.hawkes.fit(hx.Events(times[own], start=0, end=ends[own]), **options)
    return posterior(fit)


def posterior(fit):
    estimates = fit.background, fit.branching_ratio, fit.kernel([0.01, 0.1, 0.3, 0.6])
    found = [np.ravel(value) for e in estimates for value in (e.mean, *e.interval())]
    return np.hstack([*found, fit.record.events, fit.record.sequences, fit.record.resolution])


def long_record(part, **options):
    """Long enough for a pilot and for rough passes, and cut in the middle of a batch."""
    ends = [9_000, 26_000, 1e-3, 50_000]
    return hawkes(sequences(ends), ends, part(2), **options)


def rounded(part, **options):
    ends = [300, 200, 400]
    return hawkes([np.floor(t * 20) / 20 for t in sequences(ends)], ends, part(1), **options)


def duplicated(part, **options):
    ends = [300, 200, 400]
    return hawkes([np.append(t, t[::40]) for t in sequences(ends)], ends, part(2), **options)


def one_process_has_no_events(part, **options):
    return hawkes([[], *sequences([1500])], [20, 1500], part(1), support=2.0, **options)


def cascades(part, **options):
    rng = np.random.default_rng(0)
    times = [np.append(0, np.cumsum(rng.exponential(0.2, 1 + k % 9))) for k in range(500)]
    return hawkes(times, [6] * 500, part(130), background=False, **options)


def whole_record_with_types(part, **options):
    times = sequences([2500])[0]
    events = hx.Events(times, types=np.random.default_rng(0).integers(2, size=len(times)))
    return posterior(hx.hawkes.fit(events, **options))


def refractory(part, **options):
    """Inhibition, where each process holds part of a record and where each holds the whole."""
    times = np.cumsum(0.4 + np.random.default_rng(0).exponential(0.6, (2, 300)), axis=1)
    fit = hx.hawkes.fit(hx.Events(list(times[part(1)]), start=0, end=times[part(1), -1]), **options)
    assert fit.hyperparameters["inhibition"]
    return np.hstack([posterior(fit), posterior(hx.hawkes.fit(hx.Events(times[0]), **options))])


def instruments(part, **options):
    z, hidden, age, noise = np.random.default_rng(0).normal(size=(4, 2500))
    x = z + hidden + age / 2
    y = np.sin(x) + hidden + age**2 + noise / 10
    x, y, z, age = (column[part(700)] for column in (x, y, z, age))
    fit = hx.iv.fit(x, y, z, controls=age, **options)
    return np.hstack([*fit.interval([-2, -1, 0.5, 2]), fit.first_stage_f, fit.rows])


def instruments_whole(part, **options):
    return instruments(lambda cut: slice(None), **options)


def run(cases, sharded=True):
    """Each case's numbers. Of two processes, the first has the data before a cut."""

    def part(cut):
        if jax.process_count() == 1:
            return slice(None)
        return slice(cut) if jax.process_index() == 0 else slice(cut, None)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spread within|.*cut short")
        return [case(part, devices=jax.devices() if sharded else None) for case in cases]


def everything(cases):
    """`run`, what is refused, and the order statistics of `NUMBERS`, in one of two processes."""
    rank, messages = jax.process_index(), []
    times = [1.0, 2.0, 3.0 - rank]
    for events, options in [
        (hx.Events(times), {"seed": rank}),
        (hx.Events(times), {"ties": "error"}),
        (hx.Events(times, types=[0, 1, 0]), {}),
    ]:
        try:
            hx.hawkes.fit(events, devices=jax.devices(), **options)
        except hx.InputError as error:
            messages.append(str(error))
    processes, own = Team.of(jax.devices()).processes, np.split(NUMBERS, [3])[rank]
    ordered = map(processes.smallest, itertools.repeat(own), range(len(NUMBERS)))
    return run(cases), messages, [*ordered, *processes.median(own[:, None])]

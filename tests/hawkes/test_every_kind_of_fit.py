"""Each kind of default fit is its public model, ELBO and process."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from experiments import backgrounds, causes, counts, sequences
from experiments.features import cluster
from experiments.scorecard.simulated import CASES
from hawkax import hawkes
from hawkax.core.distributions import Whitened

pytestmark = pytest.mark.usefixtures("x64")
LINKED = [[0.3, 0.0], [0.4, 0.2]]


def daily(times):
    return 1 + 0.9 * np.sin(2 * np.pi * times / 24)


def counted(events):
    edges = np.arange(events.end + 1)
    return hx.Events(edges[:-1], counts=np.histogram(events.times, edges)[0], end=events.end)


def refractory(count, types=None):
    times = np.cumsum(0.6 + np.random.default_rng(0).exponential(0.4, count))
    return hx.Events(times, start=0, types=types and np.arange(count) % types)


def windows_with_a_gap():
    parts = [cluster(0.5, 150, seed).times for seed in range(3)]
    parts = [times[(times < 60) | (times > 70)] for times in parts]
    return hx.Events(parts, start=0, end=150, gaps=[(60, 70)])


def scorecard(case):
    return CASES[case].make(0).fitted


def cascades():
    return hawkes.simulate(background=0, kernel=lambda t: 0.8 * np.exp(-t), end=30, sequences=80)


def ageing_cascades():
    """An event has fewer children the later it comes."""
    rng, found = np.random.default_rng(0), []
    for _ in range(30):
        generations = [np.zeros(1)]
        while len(parents := generations[-1]):
            parents = np.repeat(parents, rng.poisson(5, len(parents)))
            times = parents + rng.exponential(size=len(parents))
            generations.append(times[rng.random(len(times)) < np.exp(-times / 1.5)])
        found.append(np.concatenate(generations))
    return hx.Events(found, start=0, end=30)


def sessions():
    parts = [cluster(0.3, 60, seed, background=lambda t: 2 * np.exp(-t / 20)) for seed in range(8)]
    starts = 100.0 * np.arange(8) ** 1.5
    return hx.Events(
        [e.times + t for e, t in zip(parts, starts, strict=True)], start=starts, watched=60
    )


def small_outbreak():
    rng, ratios = np.random.default_rng(0), np.where(np.arange(150) % 50 < 25, 0.3, 1.2)
    cases = counts.infections(ratios, counts.FLU, 2, rng, imports=2)
    return counts.daily(
        counts.noisy(cases * np.resize([1.5, 1.5, 1, 1, 1, 0.5, 0.5], 150), 0.05, rng)
    )


def regions():
    rng, ratios = np.random.default_rng(0), np.where(np.arange(160) % 80 < 40, 0.95, 0.2)
    ratios = np.column_stack([ratios, 1.15 - ratios])
    return counts.daily(counts.infections(ratios, counts.FLU, 1, rng, imports=1))


MAILED = sequences.mailed("events", 0.3, 0, 300)
# The record, the options, and what the chosen model must have for the case to be of its kind.
QUICK = {
    "plain": (lambda: cluster(0.5, 300, 0), {}, "constant"),
    "types and marks": (lambda: cluster(LINKED, 200, 0, strength=0.4), {}, "constant"),
    "cycle": (lambda: cluster(0.4, 400, 0, background=daily), {"period": 24}, "cycle"),
    "inhibition": (lambda: refractory(300), {"inhibition": True}, "inhibition"),
    "counts": (lambda: counted(cluster(0.5, 300, 0)), {}, "overdispersion"),
}
SLOW = {
    "drift": (lambda: hx.Events(backgrounds.record("jump", 0.3, 0)), {}, "drift"),
    "a drift on log time": (
        lambda: hx.Events(np.sort(np.random.default_rng(0).lognormal(4.5, 1.5, 300)), start=0),
        {},
        "drift",
    ),
    "cycle times drift": (
        lambda: cluster(0.3, 500, 0, background=lambda t: daily(t) * (0.2 + t / 630)),
        {"period": 24},
        "times a drift",
    ),
    "types that inhibit": (lambda: refractory(400, 2), {"inhibition": True}, "inhibition"),
    "sequences and gaps": (windows_with_a_gap, {}, "constant"),
    "cascades": (cascades, {"background": False}, "none"),
    "known background": (lambda: cluster(0.5, 300, 0), {"background": 1.0}, "known"),
    "under way": (lambda: scorecard("slow: windows"), {}, "under way"),
    "unrecorded events": (lambda: scorecard("marks: unrecorded events"), {}, "unrecorded"),
    "sequence effects": (lambda: sequences.users(12, 0.4, 10, 0, 1200), {}, "effects"),
    "effects by type": (lambda: sequences.neurons(15, 0, 0.6, 0, 20), {}, "effects"),
    "a level that wanders": (lambda: causes.wandering(30, 0.8, 0, 500), {}, "wanders"),
    "cascades that age": (ageing_cascades, {"background": False}, "effects"),
    "an input": (lambda: MAILED[0], {"inputs": {"mail": MAILED[1]}}, "constant"),
    "a clock that restarts": (sessions, {}, "since each start"),
    "Poisson counts": (
        lambda: counted(cluster(0.5, 300, 0)),
        {"overdispersion": False},
        "constant",
    ),
    "an epidemic": (small_outbreak, {"kernel": counts.FLU}, "weekday factors, a moving ratio"),
    "regions": (
        regions,
        {"kernel": counts.FLU, "links": np.eye(2)},
        "a moving ratio for each type",
    ),
    "a moving ratio": (lambda: counts.switching(0, 600), {"ratio": "smooth"}, "a moving ratio"),
    "a known kernel": (
        lambda: cluster(0.5, 300, 0),
        {"kernel": lambda t: np.exp(-2 * t)},
        "constant",
    ),
    "outages": (lambda: causes.record("outages", 0.4, 0).until(1000), {}, "outages"),
    "a hazard": (lambda: causes.renewal(100, 0, 300), {}, "a hazard"),
    "places": (lambda: cluster(0.5, 150, 0, spread=0.4), {}, "places"),
}
NOT_SAMPLED = ("cascades", "under way", "unrecorded events", "places", "an input")
NOT_SAMPLED += ("sequence effects", "effects by type", "cascades that age", "a hazard")
NOT_SAMPLED += ("a level that wanders",)


@pytest.fixture(
    scope="module", params=[*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def case(request):
    make, options, words = (QUICK | SLOW)[request.param]
    with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
        fit = hawkes.fit(events := make(), **options)
    assert words in next(trial.model for trial in fit.selection if trial.outcome == "chosen")
    return request.param, events, fit


def test_the_reported_objective_is_the_public_elbo_at_its_optimum(case):
    _, events, fit = case
    batch, model = events.padded(), fit.model
    each = fit.posterior if len(fit.types) > 1 else (fit.posterior,)

    def moved(moves):
        """In posterior standard deviations, where a slope of 0.1 leaves 0.005 nats to gain."""
        posterior = [
            Whitened(own.mean + own.factor @ shift, own.factor + own.factor @ jnp.tril(stretch))
            for own, (shift, stretch) in zip(each, moves, strict=True)
        ]
        return hawkes.marginal_elbo(posterior, model, batch)

    nothing = [(0 * own.mean, 0 * own.factor) for own in each]
    value, slopes = jax.value_and_grad(moved)(nothing)
    assert fit.diagnostics.objective == "ELBO"
    assert value == pytest.approx(fit.diagnostics.trace[-1], abs=0.01)
    assert max(np.abs(slope).max() for slope in jax.tree.leaves(slopes)) < 0.1


def test_the_process_scores_as_the_fit_does(case):
    _, events, fit = case
    process, batch = fit.process(), events.padded()
    score = eqx.filter_jit(eqx.filter_value_and_grad(lambda p, b: p.log_likelihood(b).sum()))
    value, gradient = score(process, batch)
    assert value == pytest.approx(fit.log_likelihood(events), abs=1e-3)
    step = 1e-5 * np.abs(process.rates)
    up, down = (
        score(eqx.tree_at(lambda p: p.rates, process, process.rates + way * step), batch)[0]
        for way in (1, -1)
    )
    assert np.sum(gradient.rates * step) == pytest.approx(float(up - down) / 2, rel=1e-3, abs=1e-9)
    times = np.linspace(*events.windows[0], 9)[1:]
    expected = fit.intensity(events, times, sequence=0)
    np.testing.assert_allclose(process.intensity(batch, times)[0], expected, rtol=1e-4)


@pytest.mark.slow
def test_samples_agree_with_simulations(case):
    name, _, fit = case
    process, keys = fit.process(), jax.random.split(jax.random.key(0), 400)
    if name in NOT_SAMPLED:
        if name != "under way":
            with pytest.raises(hx.InputError, match=r"use fit\.simulate|give a history"):
                process.sample(keys[0], 30.0)
        return
    drawn = jax.device_get(jax.vmap(lambda key: process.sample(key, end=12.0, size=128))(keys))
    made = fit.simulate(end=12, sequences=400, seed=1)
    assert not drawn.truncated.any()
    assert stats.ks_2samp(drawn.mask.sum(axis=1), np.diff(made.offsets)).pvalue > 0.001
    # The events of a sequence depend on one another, so each gives one number.
    ours = hx.Events([t[mask] for t, mask in zip(drawn.times, drawn.mask, strict=True)], end=12)
    for summary in (np.median, lambda times: np.median(np.diff(times))):
        both = (
            [summary(t) for t in np.split(e.times, e.offsets) if len(t) > 1] for e in (ours, made)
        )
        assert stats.ks_2samp(*both).pvalue > 0.001
    if fit.types:
        assert drawn.types[drawn.mask].mean() == pytest.approx(made.types.mean(), abs=0.02)
    if made.marks is not None:
        assert stats.ks_2samp(drawn.marks[drawn.mask], made.marks).pvalue > 0.001

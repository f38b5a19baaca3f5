"""Models that users state: `Model`, `Process`, `infer`, and `fit(model=)`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import hawkax as hx
from experiments.features import cluster, lag_density
from hawkax import hawkes
from hawkax.hawkes import Constant, Model, Process, Trigger
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
NODES = np.linspace(0, 3, 10)
EVENTS = cluster(0.5, 300, 0)
PLAIN = Model([Constant(), Trigger(NODES)])
KEY = jax.random.key(0)
score = eqx.filter_jit(Process.log_likelihood)


class GammaShape(Trigger):
    """A kernel of known form, with a mean lag to learn."""

    log_mean: jax.Array = eqx.field(kw_only=True)

    def factor(self):
        rate = 2 * jnp.exp(-self.log_mean)
        return (rate * np.sqrt(NODES) * jnp.exp(-rate * NODES / 2))[:, None]


def in_lag(values):
    return lambda lags: np.interp(lags, NODES, values, right=0)


@given(st.integers(0, 2**16), st.booleans())
def test_the_likelihood_is_that_of_a_double_loop_and_a_fine_grid(seed, is_signed):
    rng = np.random.default_rng(seed)
    times, kernel = rng.uniform(-2, 10, 12), rng.normal(size=10) / 3 * (3 - NODES)
    kernel, link = (kernel, hawkes.Softplus(0.7, 200)) if is_signed else (abs(kernel), "identity")
    mask = rng.random(12) < 0.8
    batch = hawkes.PaddedEvents(times, np.array(0.0), np.array(9.0), mask)

    def rate(at):
        predictor = 0.8 + in_lag(kernel)(lags := at[:, None] - times[mask]).sum(1, where=lags > 0)
        return 0.7 * np.logaddexp(predictor / 0.7, 0) if is_signed else predictor

    grid = np.linspace(0, 9, 90_001)
    expected = np.log(rate(times[mask & (times >= 0) & (times <= 9)])).sum()
    expected -= integrate.trapezoid(rate(grid), grid)
    process = Process(Model(PLAIN.terms, link), np.append(0.8, kernel))
    assert score(process, batch) == pytest.approx(expected, abs=3e-3)


def test_padding_keeps_every_column_and_changes_no_score():
    events = hx.Events(
        [[3.0, 1.5], [], [2.2]],
        start=0,
        end=5,
        types=[["b", "a"], [], ["b"]],
        marks=[[1, 2], [], [3]],
    )
    batch = events.padded()
    np.testing.assert_array_equal(batch.mask, [[1, 1], [0, 0], [1, 0]])
    np.testing.assert_array_equal(batch.types[batch.mask], [0, 1, 1])
    np.testing.assert_array_equal(batch.marks[batch.mask], [2, 1, 3])
    process = Process(PLAIN, np.full(11, 0.2))
    found = score(process, batch)
    assert found[1] == pytest.approx(-1)
    np.testing.assert_allclose(score(process, events.padded(7)), found)
    with pytest.raises(hx.InputError, match="size is 1, but a sequence has 2"):
        events.padded(1)


def test_rounded_times_are_spread_as_the_fit_spreads_them():
    events = hx.Events(np.round(EVENTS.times, 1), start=0, end=300)
    with pytest.warns(hx.HawkaxWarning, match="rounded to 0.1"):
        fit, batch = hawkes.fit(events, method="exponential"), events.padded()
    assert score(fit.process(), batch).sum() == pytest.approx(fit.log_likelihood(events))


def test_samples_pass_time_rescaling_after_a_history_and_flag_a_short_array():
    kernel, past = 0.7 * lag_density(NODES), np.array([9.0, 9.5, 9.9])
    process, history = Process(PLAIN, np.append(0.5, kernel)), hawkes.PaddedEvents(past, 0.0, 10.0)
    sample = jax.jit(jax.vmap(lambda key: process.sample(key, 40.0, 8, history)))
    drawn = jax.device_get(sample(jax.random.split(KEY, 200)))
    waits = [
        oracles.compensator(*ends, np.append(past, times), 0.5, in_lag(kernel), NODES)
        for times in drawn.times[:, :2]
        for ends in ((10, times[0]), times)
    ]
    assert stats.kstest(waits, "expon").pvalue > 0.001
    assert drawn.truncated.mean() > 0.95
    assert drawn.mask[drawn.truncated].all()


def test_infer_under_vmap_is_each_record_alone_and_a_draw_varies_about_its_mean():
    records = [cluster(0.5, 60, seed).padded(200) for seed in range(2)]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *records)
    both = jax.vmap(lambda batch: hawkes.infer(PLAIN, batch))(stacked)
    alone = hawkes.infer(PLAIN, records[1])
    assert both.converged.all()
    np.testing.assert_allclose(both.params.mean[1], alone.params.mean, atol=1e-4)
    draws = jax.vmap(lambda key: PLAIN.rates(alone.params, key))(jax.random.split(KEY, 4000))
    error = np.abs(draws.mean(axis=0) - PLAIN.rates(alone.params))
    assert np.all(error < 4 * draws.std(axis=0) / np.sqrt(4000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", ["identity", hawkes.Softplus(0.5, 4)], ids=["identity", "softplus"]
)
def test_a_held_out_score_has_the_gradient_of_finite_differences(link):
    train, test = (cluster([[0.3, 0], [0.4, 0]], 40, k, strength=0.3).padded() for k in (0, 1))

    @jax.jit
    def held_out(p):
        kernels = [
            Trigger(NODES, hx.kernels.RBF(p[0], 0.3), source=k, strength=p[1]) for k in (0, 1)
        ]
        model = Model([Constant(p[2]), *kernels], link, links=[[1, 0], [1, 1]])
        rates = model.rates(hawkes.infer(model, train, tolerance=1e-9).params)
        return Process(model, rates).log_likelihood(test).sum()

    point = np.array([0.4, 0.3, 1.2])
    expected = oracles.finite_difference(held_out, point, 1e-3)
    np.testing.assert_allclose(jax.grad(held_out)(point), expected, rtol=5e-3, atol=1e-3)


def test_a_users_kernel_has_its_leaves_learned_unless_they_are_held():
    events, start = cluster(0.5, 1000, 0), jnp.log(2.0)
    model = Model([Constant(), GammaShape(NODES, log_mean=start)])
    fit = hawkes.fit(events, model=model)
    assert np.exp(fit.model.terms[1].log_mean) == pytest.approx(2 / 3, rel=0.2)
    assert fit.branching_ratio.mean == pytest.approx(0.5, abs=0.08)
    assert "terms[1].log_mean" in fit.summary()
    assert [trial.outcome for trial in fit.selection] == ["chosen"]
    value = hawkes.marginal_elbo(fit.posterior, fit.model, events.padded())
    assert value == pytest.approx(fit.diagnostics.trace[-1])
    held = hawkes.fit(events, model=paramax.non_trainable(model))
    assert paramax.unwrap(held.model).terms[1].log_mean == start
    assert held.diagnostics.trace[-1] < value - 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "events",
    [
        EVENTS,
        cluster([[0.3, 0.0], [0.4, 0.2]], 200, 0, strength=0.4),
        hx.Events(np.cumsum(0.6 + np.random.default_rng(0).exponential(0.4, 200))),
        hx.Events(np.arange(300), counts=np.histogram(EVENTS.times, np.arange(301))[0]),
        cluster(0.5, 100, 0, spread=0.4),
    ],
    ids=["plain", "types and marks", "inhibition", "counts", "places"],
)
def test_a_fits_model_can_be_fitted_again_and_saved(events, tmp_path):
    first = hawkes.fit(events)
    again = hawkes.fit(events, model=first.model)
    assert again.diagnostics.trace[-1] > first.diagnostics.trace[-1] - 0.05
    change = np.abs(again.branching_ratio.mean - first.branching_ratio.mean)
    assert np.all(change < first.branching_ratio.std + 0.01)
    hx.save(again, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").log_likelihood(events) == again.log_likelihood(events)
    assert again.forecast(events, horizon=5, draws=50).mean > 0


@pytest.mark.slow
def test_a_stated_model_learns_the_marks_strength_and_each_links_variance():
    matrix = np.array([[0.3, 0.0], [0.5, 0.2]])
    model = Model([Constant(), *(Trigger(NODES, source=k, strength=np.zeros(())) for k in (0, 1))])
    fit = hawkes.fit(events := cluster(matrix, 600, 0, strength=0.4), model=model)
    ratio = fit.branching_ratio
    assert np.all(np.abs(ratio.mean - matrix) < 3 * ratio.std)
    assert ratio.std.max() < 1.2 * hawkes.fit(events).branching_ratio.std.max()
    assert fit.hyperparameters["mark_strength"] == pytest.approx(0.4, abs=0.08)


def test_a_model_with_no_kernel_is_a_poisson_process():
    fit = hawkes.fit(EVENTS, model=Model([paramax.non_trainable(Constant(100.0))]))
    assert fit.branching_ratio.mean == 0
    assert fit.background.mean == pytest.approx(len(EVENTS) / 300, rel=0.01)
    assert fit.background.std == pytest.approx(np.sqrt(len(EVENTS)) / 300, rel=0.05)


def test_the_selection_says_what_lost_and_survives_saving(tmp_path):
    events = hx.Events(np.cumsum(0.6 + np.random.default_rng(0).exponential(0.4, 150)))
    fit = hawkes.fit(events)
    lost, hazard, won = fit.selection
    assert (hazard.model, hazard.outcome) == ("a hazard since the last event", "rejected")
    assert (lost.model, lost.outcome, won.outcome) == ("constant", "rejected", "chosen")
    assert lost.reason == f"{won.score - lost.score:.1f} nats below constant, inhibition"
    assert lost.reason in fit.summary()
    hx.save(fit, tmp_path / "fit")
    loaded = hx.load(tmp_path / "fit")
    assert loaded.selection == fit.selection
    np.testing.assert_array_equal(loaded.process().rates, fit.process().rates)
    draws = jax.vmap(lambda key: loaded.process(key).rates[0, 0])(jax.random.split(KEY, 50))
    assert len(np.unique(draws)) > 45


def test_a_gradient_that_the_host_cannot_give_is_refused():
    counts = hx.Events(np.arange(20), counts=np.arange(20) % 3).padded()

    class Growth(hawkes.Term):
        rate: jax.Array

        def rows(self, at):
            return (1 + self.rate * at.times)[:, None]

        def integral(self, at):
            return (at.times + self.rate * at.times**2 / 2)[:, None]

        def factor(self):
            return np.ones((1, 1))

    with pytest.raises(hx.InputError, match="no gradient in what shapes a term's rows"):
        jax.grad(lambda rate: Process(Model([Growth(rate)]), [1.0]).log_likelihood(counts)[0])(0.1)


class Recent(hawkes.Term):
    """Reads past events, and is no kernel."""

    source = strength = None

    def rows(self, at):
        return at.parents(self).sums(NODES)[:, :1]

    def integral(self, at):
        return at.parents(self).integrals(NODES)[:, :1]

    def factor(self):
        return np.ones((1, 1))


TYPED = cluster([[0.3, 0.0], [0.4, 0.2]], 30, 0)
ONE_SOURCE = Model([Constant(), Trigger(NODES, source=0)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model([]), "one or more Terms"),
        (lambda: Model([Constant()], link="log"), "Softplus"),
        (lambda: Model([Constant(), Trigger(NODES, source=1)], links=[[1]]), "2 by 2 booleans"),
        (lambda: Process(PLAIN, np.ones(3)), r"shape \(3,\)"),
        (lambda: hawkes.infer(PLAIN, EVENTS), r"use events\.padded"),
        (lambda: hawkes.infer(ONE_SOURCE, EVENTS.padded()), "no types"),
        (lambda: hawkes.infer(ONE_SOURCE, TYPED.padded()), "an event has type 1"),
        (lambda: hawkes.fit(EVENTS, model=PLAIN, support=2), "leave out support="),
        (lambda: hawkes.fit(EVENTS, model=PLAIN, lengthscale=2), "leave out lengthscale="),
        (lambda: hawkes.fit(EVENTS, model=Model([Recent()])), "reads more than the time"),
        (lambda: hawkes.fit(TYPED, model=PLAIN), "each Trigger needs a source"),
        (lambda: hawkes.fit(cluster(0.3, 30, 0, strength=0.2), model=PLAIN), "needs a strength"),
        (lambda: hawkes.fit(EVENTS, method="exponential").model, "holds no model"),
        (lambda: Process(PLAIN, np.ones(11)).sample(KEY, -1.0), "not before the sample starts"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()

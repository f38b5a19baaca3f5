import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import paramax
import pytest

import hawkax as hx
from hawkax.core import Status, bounded, cholesky_factor, init, minimize, positive, step

pytestmark = pytest.mark.usefixtures("x64")


def rosenbrock(x, a):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def test_lbfgs_reaches_the_known_minimum_and_reports_progress():
    seen = []
    found = minimize(rosenbrock, jnp.array([-1.2, 1.0]), 1.0, progress=lambda *x: seen.append(x))
    np.testing.assert_allclose(found.params, [1, 1], atol=1e-5)
    assert found.converged
    assert found.trace[0] == pytest.approx(24.2)
    assert np.all(np.diff(found.trace) <= 0)
    assert seen[0][0] == 10
    assert seen[-1] == (found.steps, found.value)


def test_a_first_order_optimiser_uses_the_same_loop():
    found = minimize(distance, jnp.zeros(2), jnp.array([1.0, -2.0]), optimizer=optax.sgd(0.1))
    assert found.converged
    np.testing.assert_allclose(found.params, [1, -2], atol=1e-6)


def test_init_and_step_take_plain_gradient_steps():
    sgd, target = optax.sgd(0.25), jnp.array([4.0])
    state = init(distance, jnp.zeros(1), target, optimizer=sgd)
    for expected in (2, 3, 3.5):
        state = jax.jit(lambda s: step(distance, s, target, optimizer=sgd))(state)
        assert state.params[0] == expected
    assert (state.steps, state.status) == (3, Status.RUNNING)


def test_each_member_of_a_vmap_has_its_own_status():
    def run(a):
        return minimize(rosenbrock, jnp.ones(2), a, max_steps=3).status

    statuses = jax.vmap(run)(jnp.array([1.0, -3.0, jnp.nan]))
    assert statuses.tolist() == [Status.CONVERGED, Status.OUT_OF_STEPS, Status.NOT_FINITE]


def test_a_diverging_run_keeps_its_last_finite_point():
    found = minimize(lambda x, _: jnp.log(x) ** 2, 3.0, optimizer=optax.sgd(100.0))
    assert (found.status, found.params) == (Status.NOT_FINITE, 3)


def test_no_movement_is_not_convergence():
    found = minimize(distance, jnp.zeros(1), jnp.ones(1), optimizer=optax.sgd(0.0))
    assert found.status == Status.STALLED


def test_gradient_through_the_optimum_is_the_analytic_one():
    def solution(a):  # the minimum of x - a log x is at a, with value a - a log a
        return minimize(lambda x, a: x - a * jnp.log(x), positive(1.0), a, tolerance=1e-10)

    slopes = jax.jit(jax.jacrev(lambda a: (solution(a).params ** 2, solution(a).value)))(3.0)
    assert slopes == pytest.approx((6, -np.log(3)), rel=1e-7)


def test_constraints_hold_at_the_optimum():
    def objective(params, _):
        inside, frozen, factor = params
        return (inside - 5) ** 2 + frozen**2 + jnp.sum((factor @ factor.T - gram) ** 2)

    gram = np.array([[4.0, -2.0], [-2.0, 2.0]])
    start = (
        bounded(0.5, 0.0, 2.0),
        paramax.non_trainable(jnp.array(7.0)),
        cholesky_factor(np.eye(2)),
    )
    inside, frozen, factor = minimize(objective, start).params
    assert 2 - 1e-4 < inside <= 2
    assert frozen == 7
    np.testing.assert_allclose(factor, np.linalg.cholesky(gram), atol=1e-4)


def test_positive_wraps_a_whole_kernel():
    x = np.linspace(0, 1, 6)
    target = 3 * np.exp(-((x[:, None] - x) ** 2) / (2 * 0.4**2))
    found = minimize(lambda k, _: jnp.sum((k(x) - target) ** 2), positive(hx.kernels.RBF())).params
    assert (found.lengthscale, found.variance) == pytest.approx((0.4, 3), rel=1e-5)


def test_diagnostics_warn_or_raise():
    with pytest.warns(hx.ConvergenceWarning, match="max_steps"):
        hx.core.Diagnostics(False, 2, "bound", np.zeros(2)).check()
    with pytest.raises(hx.NumericalError, match="bound is nan"):
        hx.core.Diagnostics(True, 2, "bound", np.array([0, np.nan])).check()


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.3), 8),
        optax.sgd(optax.linear_schedule(0.0, 0.3, 10, transition_begin=20)),
        optax.sgd(optax.exponential_decay(1e-30, 1, 10, end_value=0.3)),
    ],
    ids=["gathering", "held at zero", "too small to tell"],
)
def test_an_optimiser_that_waits_has_not_stalled(optimizer):
    found = minimize(distance, jnp.zeros(1), jnp.ones(1), optimizer=optimizer)
    assert found.converged
    np.testing.assert_allclose(found.params, 1, atol=1e-6)


def test_no_steps_give_the_start():
    found = minimize(distance, jnp.zeros(1), jnp.ones(1), max_steps=0)
    assert (found.status, found.steps, found.trace.tolist()) == (Status.OUT_OF_STEPS, 0, [1])
    with pytest.raises(hx.InputError, match="max_steps"):
        minimize(distance, jnp.zeros(1), jnp.ones(1), max_steps=-1)


@pytest.mark.parametrize("limit", [10**9, 1e12])
def test_a_vast_limit_on_steps_takes_no_memory(limit):
    def run():
        return minimize(distance, jnp.zeros(1), jnp.ones(1), max_steps=limit)

    assert jax.eval_shape(run).trace.size < 2e6
    assert run().trace[-1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_the_value_bends_as_the_optimum_moves(differentiate):
    def least(a):  # a^2 / 2
        return minimize(lambda x, a: (x - a) ** 2 + x**2, 0.0, a).value

    assert differentiate(jax.grad(least))(0.7) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_third_derivatives_hold_inside_a_scan_and_through_a_closure(differentiate):
    def solution(a):  # the minimum of exp(x) - a x is at log a, with value a - a log a
        def body(carry, _):
            found = minimize(lambda x, _: jnp.exp(x) - a * x, 0.0, tolerance=1e-12)
            return carry, jnp.stack([found.params, found.value])

        return jax.lax.scan(body, None, length=1)[1][0]

    third = jax.jit(differentiate(differentiate(differentiate(solution))))(2.0)
    np.testing.assert_allclose(third, [2 / 2**3, 1 / 2**2], rtol=1e-6)


def test_the_values_gradient_needs_no_isolated_optimum():
    def least(a):
        return minimize(lambda x, a: (x.sum() - 1) ** 2 + a**2, jnp.zeros(2), a).value

    assert jax.grad(least)(3.0) == 6


def from_targets(params, _):
    return distance(jnp.hstack(jax.tree.leaves(params)), jnp.array([2.5, 0.5, 4.5]))


@pytest.mark.parametrize(
    "start",
    [
        lambda: positive((1, 0.3, 1)),
        lambda: (1, 0.3, 1),
        lambda: np.array([1, 1, 1]),
        lambda: [positive(hx.core.Gamma(1, 10)), bounded(1, 0, 9)],
    ],
)
def test_starts_written_as_integers_move(start):
    found = minimize(from_targets, start())
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found.params)), [2.5, 0.5, 4.5], rtol=1e-5)


def test_integers_that_are_structure_stay_whole():
    class Power(eqx.Module):
        base: float
        exponent: int

    def objective(params, _):
        power, values, index = params
        return (power.base**power.exponent - 8) ** 2 + (values[index] - 1) ** 2

    power, values, index = minimize(objective, (positive(Power(1, 3)), jnp.zeros(2), 1)).params
    assert (power.exponent, index) == (3, 1)
    np.testing.assert_allclose([power.base, *values], [2, 0, 1], atol=1e-5)


def test_a_factor_of_integers_moves_below_its_diagonal():
    found = minimize(distance, cholesky_factor(np.eye(2, dtype=int)), np.tril(np.ones((2, 2))))
    assert found.params[1, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("optimizer", "moved"),
    [
        (optax.partition({0: optax.sgd(0.3), 1: optax.set_to_zero()}, {"a": 0, "b": 1}), [1, 3]),
        (
            optax.chain(optax.sgd(0.3), optax.masked(optax.scale(0), {"a": True, "b": False})),
            [2, 1],
        ),
    ],
    ids=["partition", "masked"],
)
def test_optax_sees_the_users_tree(optimizer, moved):
    def objective(params, _):
        return (params["a"] - 1) ** 2 + (params["b"] - 1) ** 2

    found = minimize(objective, {"a": 2.0, "b": 3.0}, optimizer=optimizer, max_steps=60)
    np.testing.assert_allclose([found.params["a"], found.params["b"]], moved, atol=1e-6)
    assert not found.converged  # one part still has a gradient


def test_weight_decay_follows_its_mask_and_spares_what_is_held():
    start = {"value": 2.0, "grad": 2.0, "held": paramax.non_trainable(jnp.array(2.0))}
    decay = optax.adamw(0.1, weight_decay=1.0, mask={"value": True, "grad": False, "held": True})
    state = init(lambda *_: 0.0, start, optimizer=decay)
    found = step(lambda *_: 0.0, state, optimizer=decay).params
    assert found == pytest.approx({"value": 1.8, "grad": 2, "held": 2})
    assert minimize(lambda p, _: p["value"] ** 2 + p["grad"] ** 2, start).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: positive((1.0, 0)), "above zero"),
        (lambda: bounded(2.0, 0, 2), "strictly between"),
        (lambda: cholesky_factor(-np.eye(2)), "positive diagonal"),
        (lambda: minimize(distance, paramax.non_trainable(jnp.ones(1)), 0.0), "free to move"),
    ],
)
def test_a_start_that_could_not_move_is_refused(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()


def test_a_traced_start_outside_its_constraint_shows_in_the_status():
    run = jax.vmap(lambda start: minimize(distance, positive(start), 2.0).status)
    assert run(jnp.array([1.0, 0, -1])).tolist() == [Status.CONVERGED] + [Status.NOT_FINITE] * 2

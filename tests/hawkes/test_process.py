"""A process with every feature and random rates, against sums over pairs and over grids."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from hawkax.core import Diagnostics
from hawkax.hawkes import Cycle
from hawkax.hawkes.records.frame import Frame, Record
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.term_design import dense_design
from hawkax.hawkes.terms.blobs import Blobs
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.maps import Map
from hawkax.hawkes.terms.radial import Radial

RNG = np.random.default_rng(0)
NODES, AREAS, MARKS = (
    np.array([0, 0.2, 0.7, 1.5]),
    np.array([0, 0.3, 2.0]),
    np.array([[0, 1.0], [1, 3]]),
)
PLANE = Plane(np.array([[0, 3.0], [0, 2]]), False)
BLOB = Blobs.layer(np.array([[1, 0.5]]), np.array([[0.4, 0.7]]))
TERMS = [Map(Cycle(np.linspace(0, 2.5, 4)), PLANE, BLOB, np.zeros(2))] + [
    Radial(NODES, areas=AREAS, plane=PLANE, source=k, typical_marks=MARKS[k]) for k in (0, 1)
]
RATES = RNG.uniform(0.02, 0.25, (2, 30)) * np.where(np.arange(30) < 6, 4, 1)
FRAME = Frame(("a", "b"), True, PLANE)
CENTRE = FittedProcess(
    FRAME, TERMS, RATES, {"strength": np.array(0.5)}, np.ones(6) / 3, np.ones(2) / 2
)
DRAWS = dataclasses.replace(
    CENTRE, rates=np.stack([RATES] * 2), shape={"strength": np.full(2, 0.5)}
)
FIT = hx.hawkes.Fit(
    "variational",
    Record(50, 1, 10.0, None, True, 0.0, 0),
    FittedPosterior(CENTRE, DRAWS, False, Diagnostics(True, 1, "ELBO", np.zeros(1)), {}, {}),
)
EVENTS = FIT.simulate(end=6, seed=1)


def terms(target, time, places, events=EVENTS):
    """The background at these places, and what each earlier event adds there."""
    background, kernels = RATES[target, :6].reshape(2, 3), RATES[target, 6:].reshape(2, 3, 4)
    levels = [np.interp(time, np.arange(3) * 2.5 / 3, row, period=2.5) for row in background]
    blob = stats.truncnorm(
        np.array([-1, -0.5]) / [0.4, 0.7], np.array([2, 1.5]) / [0.4, 0.7], [1, 0.5], [0.4, 0.7]
    )
    found = [levels[0] / 6 + levels[1] * blob.pdf(places).prod(axis=1)]
    for t, kind, mark, place in zip(
        events.times, events.types, events.marks, events.locations, strict=True
    ):
        source = "ab".index(kind)
        by_ring = [np.interp(time - t, NODES, row, 0, 0) * (t < time) for row in kernels[source]]
        nearby = np.interp(np.pi * np.sum((places - place) ** 2, axis=1), AREAS, by_ring, right=0)
        found.append(nearby * np.exp(0.5 * mark) / np.exp(0.5 * MARKS[source]).mean())
    return np.array(found)


def test_intensities_parents_and_likelihood_by_brute_force():
    rows = zip(EVENTS.types, EVENTS.times, EVENTS.locations, strict=True)
    causes = np.array([terms("ab".index(k), t, s[None])[:, 0] for k, t, s in rows])
    parents, shares = FIT.parents(EVENTS), causes / causes.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        np.column_stack([parents.background, parents.matrix().toarray()]), shares
    )
    np.testing.assert_array_equal(parents.most_likely, shares.argmax(axis=1) - 1)

    grid, times = (np.mgrid[:90, :60].reshape(2, -1).T + 0.5) / 30, (np.arange(5) + 0.5) * 1.2
    maps = np.array([[terms(k, t, grid).sum(axis=0) for t in times] for k in (0, 1)])
    np.testing.assert_allclose(
        FIT.intensity(EVENTS, times[2], locations=grid, target="b"), maps[1, 2]
    )
    np.testing.assert_allclose(
        FIT.intensity(EVENTS, times), 6 * maps.sum(axis=0).mean(axis=1), rtol=3e-3
    )
    fine = (np.arange(60_000) + 0.5) / 1e4
    rates, late = FIT.intensity(EVENTS, fine), EVENTS.times > 2
    expected = np.log(causes.sum(axis=1))[late].sum() - rates[fine > 2].sum() / 1e4
    assert FIT.log_likelihood(EVENTS, start=2) == pytest.approx(expected, abs=2e-3)


def test_simulated_events_pass_the_models_own_checks():
    events = FIT.simulate(end=400, sequences=4, seed=2)
    assert min(FIT.goodness_of_fit(events, target=k).p_value for k in (None, "a", "b")) > 0.01
    # At the true rates, each column is expected to account for as many events as it does.
    history, shaped = (
        History.of(events, CENTRE.frame, True, timed=True),
        [term for term, _ in CENTRE.blocks],
    )
    for target in (0, 1):
        data = dense_design(shaped, history, target)
        design = data.rows[data.mask]
        shares = design / (design @ RATES[target])[:, None]
        assert np.all(
            np.abs(shares.sum(axis=0) - data.exposure) < 4 * np.linalg.norm(shares, axis=0)
        )


def test_forecasts_continue_the_process():
    whole = FIT.simulate(end=4.3, sequences=3000, seed=3)
    past = whole.until(3.3)
    prediction, new = FIT.forecast(past, horizon=1, draws=10), whole.times > 3.3
    for label in "ab":
        expected = np.sum(prediction.events.types == label) / 10
        assert np.sum(whole.types[new] == label) == pytest.approx(expected, abs=4.5 * expected**0.5)
    np.testing.assert_array_equal(np.diff(prediction.events.offsets), prediction.counts)
    np.testing.assert_allclose(
        prediction.events.locations.mean(0), whole.locations[new].mean(0), atol=0.05
    )
    assert prediction.events.marks.mean() == pytest.approx(whole.marks[new].mean(), abs=0.06)


def test_degrees_become_kilometres_across_the_date_line():
    events = hx.Events([0, 1], locations=[[179.5, 59.5], [-179.5, 60.5]], geographic=True)
    plane = Frame.of(events).plane
    np.testing.assert_allclose(plane.project(events.locations), [[0, 0], [55.6, 111.2]], atol=0.01)

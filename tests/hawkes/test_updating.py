"""`Fit.update`, against a new fit to the longer record."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import hawkax as hx
from experiments.features import cluster
from hawkax import hawkes
from hawkax.hawkes import planning
from tests.oracles import exp_kernel

WHOLE = cluster(0.5, 1000, 0)
EARLIER = WHOLE.until(930)


@pytest.fixture(scope="module")
def fit():
    return hawkes.fit(EARLIER)


@pytest.fixture
def selections(monkeypatch):
    """One entry for each time that a model is chosen."""
    calls, select = [], planning.select
    monkeypatch.setattr(planning, "select", lambda *given: calls.append(1) or select(*given))
    return calls


def test_updates_agree_with_a_new_fit_and_choose_no_model(fit, selections):
    updated = fit.update(WHOLE.until(960)).update(WHOLE)
    assert not selections
    new = hawkes.fit(WHOLE)
    assert updated.record == new.record
    assert fit.record.events == len(EARLIER)
    for name in ("background", "branching_ratio"):
        ours, theirs = getattr(updated, name), getattr(new, name)
        assert ours.mean == pytest.approx(theirs.mean, abs=0.3 * theirs.std)
        assert ours.std == pytest.approx(theirs.std, rel=0.15)


def test_an_updates_objective_is_the_elbo_of_the_whole_record(fit, x64):
    updated = fit.update(WHOLE)
    exact = hawkes.infer(updated.model, WHOLE.padded()).value
    assert updated.diagnostics.trace[-1] == pytest.approx(float(exact), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "whole",
    [
        cluster([[0.3, 0.0], [0.4, 0.0]], 1200, 0),
        cluster(0.5, 1200, 0, strength=0.4),
        cluster(0.5, 1200, 0, background=lambda t: 1 + 0.8 * np.sin(t / 4)),
    ],
    ids=["types", "marks", "a cycle"],
)
def test_other_models_are_updated_too(whole, selections):
    updated = hawkes.fit(whole.until(1120)).update(whole)
    assert len(selections) == 1
    new = hawkes.fit(whole).spectral_radius
    assert updated.spectral_radius.mean == pytest.approx(new.mean, abs=0.5 * new.std)


def test_the_model_is_chosen_again_after_a_surprise_much_growth_or_another_past(fit, selections):
    swarm = np.append(EARLIER.times, np.linspace(935, 940, 100))
    for times, end in (swarm, 950), (cluster(0.5, 1500, 0).times, 1500), (WHOLE.times[1:], 1000):
        events, before = hx.Events(times, start=0, end=end), len(selections)
        assert fit.update(events).record.events == len(events)
        assert len(selections) == before + 1


def test_options_are_kept_in_a_saved_fit_or_asked_for(tmp_path):
    hx.save(hawkes.fit(EARLIER, support=2.0, background="constant"), tmp_path / "fit")
    assert hx.load(tmp_path / "fit").update(WHOLE).support == 2.0
    known = hawkes.fit(EARLIER, kernel=lambda lag: exp_kernel(lag))
    assert known.update(WHOLE.until(940), seed=1).hyperparameters["kernel"] == "given"
    hx.save(known, tmp_path / "known")
    for copy in hx.load(tmp_path / "known"), pickle.loads(pickle.dumps(known)):
        with pytest.raises(hx.InputError, match="does not keep kernel="):
            copy.update(WHOLE)


def test_an_update_is_checked_again(fit, selections):
    stale = replace(fit, _found=replace(fit._found, failed=("Of the shorter record.",)))
    assert "A check failed" in stale.summary()
    assert "A check failed" not in stale.update(WHOLE).summary()
    assert not selections

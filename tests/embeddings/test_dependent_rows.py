"""Tests of rows that come in groups or in a series, and in any units."""

import numpy as np
import pandas as pd
import pytest

import hawkax as hx
from experiments import dependent_rows
from hawkax import embeddings as e
from hawkax.cli import main
from hawkax.embeddings import arrangements

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 60, 2))
U, V = (dependent_rows.series(RNG, 300, 0.95) for _ in range(2))
SUBJECTS = np.repeat(np.arange(20), 10)
SCORES = 2 * RNG.normal(size=20)[SUBJECTS] + RNG.normal(size=200)


@pytest.mark.parametrize("test", [e.mmd_test, e.hsic_test])
@pytest.mark.parametrize("kernel", ["combined", "median"])
def test_a_columns_unit_changes_no_p_value(test, kernel):
    found = [
        test(X * k, (Y + np.array([0.4, 0])) * k, kernel=kernel) for k in ([1, 1], [1e-3, 5e4])
    ]
    assert found[0].p_value == found[1].p_value
    scales = [own.kernels[0].lengthscale for own in found]
    np.testing.assert_allclose(scales[1], scales[0] * [1e-3, 5e4])


def test_a_shift_is_found_beside_a_column_in_larger_units():
    assert e.mmd_test(X * [1, 1e3], (Y + np.array([1.5, 0])) * [1, 1e3]).p_value < 0.01
    assert (
        e.mmd_test(X * [1, 1e3], (Y + np.array([1.5, 0])) * [1, 1e3], standardize=False).p_value
        > 0.05
    )


def test_series_get_a_warning_unless_their_time_is_given():
    with pytest.warns(hx.HawkaxWarning, match="neighbouring rows are correlated.*time="):
        assert e.hsic_test(U, V).p_value < 0.01
    days, shuffle = (
        np.datetime64("2021-01-01") + np.arange(300, dtype="m8[D]"),
        RNG.permutation(300),
    )
    found = e.hsic_test(U, V, time=days)
    assert found.p_value > 0.05
    assert e.hsic_test(U[shuffle], V[shuffle], time=days[shuffle]).p_value == found.p_value
    assert e.hsic_test(U, V + U, time=days).p_value < 0.02


def test_whole_groups_are_permuted():
    one, other = SCORES[:100], SCORES[100:]
    with pytest.warns(hx.HawkaxWarning, match="groups="):
        plain = e.mmd_test(one, other, kernel="median")
    grouped = e.mmd_test(one, other, groups=SUBJECTS, kernel="median")
    assert grouped.null.std() > 4 * plain.null.std()
    assert (
        e.mmd_test(one, other, groups=np.split(SUBJECTS, 2), kernel="median").p_value
        == grouped.p_value
    )


def test_subjects_in_both_samples_swap_their_rows():
    # Of the 64 ways to swap six pairs, the observed one and its mirror are the most extreme.
    before = 0.1 * np.arange(6.0)
    found = e.mmd_test(before, before + 1, groups=range(6), kernel="median", permutations=20_000)
    assert found.p_value == pytest.approx(2 / 64, abs=0.005)


def test_groups_of_unequal_size_keep_their_rows_together():
    labels = np.repeat(np.arange(30), RNG.integers(2, 12, 30))[:, None]
    _, kept, orders = arrangements.of_pairs(labels, labels, labels, None)
    assert len(kept) > 0.7 * len(labels)
    for order in orders.draw(RNG, 5):
        assert sorted(order) == list(range(len(kept)))
        assert len({*zip(kept[:, 0], kept[order, 0], strict=True)}) == 30


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": [1, 2]}, "groups has 2 values, but there are 120 rows"),
        ({"groups": [0] * 60 + [1] * 60}, "at least two groups"),
        ({"groups": [None] + [1] * 119}, "groups is missing in row 0"),
        ({"standardize": "yes"}, "True or False"),
    ],
)
def test_bad_groups_are_named(options, words):
    with pytest.raises(hx.InputError, match=words):
        e.mmd_test(X, Y, **options)


def test_the_command_takes_groups_and_times(tmp_path, capsys):
    pd.DataFrame({"id": SUBJECTS, "arm": SUBJECTS // 10, "s": SCORES}).to_csv(
        tmp_path / "a", index=False
    )
    assert main(["test", str(tmp_path / "a"), "--by", "arm", "--groups", "id"]) == 0
    expected = e.mmd_test(SCORES[:100], SCORES[100:], groups=SUBJECTS).p_value
    assert f"{expected:.4g}" in capsys.readouterr().out
    pd.DataFrame({"day": range(300), "u": U, "v": V}).to_csv(tmp_path / "b", index=False)
    assert main(["test", str(tmp_path / "b"), "-x", "u", "-y", "v", "--time", "day"]) == 0
    assert f"{e.hsic_test(U, V, time=range(300)).p_value:.4g}" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("test", ["mmd", "hsic", "conditional"])
@pytest.mark.parametrize("rows", ["series", "groups"])
def test_the_level_holds_and_an_effect_is_found(test, rows):
    def count(effect, seeds):
        runs = (dependent_rows.rejected(test=test, rows=rows, effect=effect, seed=s) for s in seeds)
        return sum(run["rejected"] for run in runs)

    assert count(0.0, range(15)) <= 3  # which 99.5% of tests at a level of 5% pass
    assert count(0.8, range(5)) >= 3


@pytest.mark.slow
def test_the_search_takes_groups():
    labels = np.repeat(np.arange(40), 6)
    a, b, noise = RNG.normal(size=(3, 40))[:, labels] + 0.5 * RNG.normal(size=(3, 240))
    graph = e.pc_search({"a": a, "b": b, "c": a + 0.5 * noise}, groups=labels, significance=0.01)
    assert graph.edges == [("a", "--", "c")]


def test_two_modes_are_kept_apart():
    found = dependent_rows.two_modes(seed=0)
    assert abs(found["between"]) < 0.05
    assert found["preimage"] == pytest.approx(1, abs=0.1)

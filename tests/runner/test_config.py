import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkax as hx
from hawkax.runner.config import load_config

TEXT = """
experiment = "mine:trial"
seeds = 2
[parameters]
rate = 1.5
[grid]
size = [10, 20]
[quick]
seeds = [7]
parameters.size = 3
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("configs") / "run.toml"

    def from_text(text, *overrides, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path, overrides, **options)

    return from_text


def test_trials_cross_the_grid_with_the_seeds(load):
    trials = load("\ufeff" + TEXT).trials()
    assert [(t["size"], t["seed"]) for t in trials] == [(10, 0), (10, 1), (20, 0), (20, 1)]


def test_quick_can_turn_an_axis_into_a_parameter(load):
    config = load(TEXT, quick=True)
    assert (config.trials(), config.parameters) == ([{"seed": 7}], {"rate": 1.5, "size": 3})


@pytest.mark.parametrize(
    ("override", "field", "value"),
    [
        ("rate=2", "parameters", {"rate": 2}),
        ("parameters.name = a b", "parameters", {"rate": 1.5, "name": "a b"}),
        ("size=5", "grid", {"size": [5]}),
        ("grid.rate=[1, 2]", "grid", {"size": [10, 20], "rate": [1, 2]}),
        ("seeds=3", "seeds", [0, 1, 2]),
        ("precision=float32", "precision", "float32"),
    ],
)
def test_overrides(load, override, field, value):
    assert getattr(load(TEXT, override), field) == value


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (TEXT.replace("seeds = 2", "seds = 2"), [], "unknown key 'seds'; did you mean 'seeds'"),
        (TEXT.replace("seeds = [7]", "devise = 1"), [], "did you mean 'device'"),
        (TEXT, ["gird.size=1"], "did you mean 'grid'"),
        (TEXT, ["device=cuda"], "device: Input should be 'cpu', 'gpu' or 'tpu'"),
        (TEXT, ["seeds=0"], "seeds: List should have at least 1"),
        (TEXT, ["seeds=[1, 1]"], "seeds repeats a value"),
        (TEXT, ["seeds=1000000000000"], "more than 1,000,000 trials"),
        (TEXT, ["seed=1"], "the key 'seeds'"),
        (TEXT, ["rate=nan"], "finite"),
        (TEXT, ["rate"], "must look like key=value"),
        (TEXT.replace("rate", "size"), [], "in both"),
        ("seeds = 1", [], "experiment: Field required"),
        ("experiment = ", [], "not valid"),
    ],
)
def test_mistakes_are_named(load, text, overrides, message):
    with pytest.raises(hx.InputError, match=message):
        load(text, *overrides)


KEYS = st.sampled_from(["seeds", "grid", "quick", "parameters", "grid.a", "quick.grid", "a.b.c"])
VALUES = st.sampled_from(["1", "-1", "[]", "{}", "[[]]", "true", "inf", "2020-01-01", "{a = 1}"])
LINES = st.lists(st.builds("{}={}".format, KEYS, VALUES), max_size=2)


@given(LINES, LINES, st.binary(max_size=2), st.booleans())
def test_malformed_configs_give_only_input_errors(load, lines, overrides, junk, quick):
    text = "\n".join(['experiment = "a:b"', *lines, "#"]).encode() + junk
    with contextlib.suppress(hx.InputError):
        assert load(text, *overrides, quick=quick).trials()

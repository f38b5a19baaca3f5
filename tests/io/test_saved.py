import contextlib
import json
import pickle
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hawkax as hx
from hawkax.hawkes.methods import METHODS
from tests.oracles import exp_kernel
from tests.released.kinds import FOLDER

EVENTS = hx.Events(hx.hawkes.simulate(background=1, kernel=exp_kernel, end=300).times, unit="hour")


@pytest.fixture(scope="module")
def fit():
    return hx.hawkes.fit(EVENTS, support=1)


@pytest.fixture
def path(fit, tmp_path):
    hx.save(fit, tmp_path / "fit.hawkax")
    return tmp_path / "fit.hawkax"


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_fit_answers_exactly_as_the_original(method, tmp_path, short_chains):
    def answers(fit):
        draws = fit.kernel([0.1, 0.5]).draws, fit.forecast(EVENTS, horizon=3).counts
        arrays = [array.tolist() for array in (*draws, fit.diagnostics.trace)]
        return (
            fit.summary(),
            fit.record,
            fit.draws()["background"].shape,
            fit.log_likelihood(EVENTS),
            arrays,
        )

    original = hx.hawkes.fit(EVENTS, method=method)
    hx.save(original, str(tmp_path / "fit"))
    assert answers(hx.load(tmp_path / "fit")) == answers(original)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_file_cut_short(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(hx.InputError, match="cut short"):
        hx.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=4), "format version 4.*upgrade"),
        (lambda header, _: header.update(format="other"), "not a saved hawkax fit"),
        (lambda header, _: header["fit"].update({"class": "os.system"}), "newer hawkax"),
        (lambda _, arrays: arrays.update({"fit.draws.rates": [1]}), "damaged"),
    ],
)
def test_a_newer_or_foreign_file(path, change, message):
    rewrite(path, change)
    with pytest.raises(hx.InputError, match=message):
        hx.load(path)


FILES = st.sampled_from(sorted(FOLDER.glob("format_*/*.npz")))
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "header", "Scaling"]),
    lambda inner: (
        st.lists(inner) | st.dictionaries(st.sampled_from(["class", "items", "array"]), inner)
    ),
    max_leaves=4,
)


def opens_or_is_refused(path):
    with contextlib.suppress(hx.InputError):
        assert isinstance(hx.load(path).summary(), str)


@settings(max_examples=150)
@given(FILES, st.floats(0, 1), st.integers(0, 20), st.binary(max_size=20))
def test_damaged_bytes_give_only_input_errors(tmp_path_factory, source, place, cut, junk):
    data, path = source.read_bytes(), tmp_path_factory.getbasetemp() / "damaged"
    at = int(place * len(data))
    path.write_bytes(data[:at] + junk + data[at + cut :])
    opens_or_is_refused(path)


@settings(max_examples=150)
@given(FILES, st.randoms(use_true_random=False), JUNK)
def test_a_malformed_header_or_array_gives_only_input_errors(tmp_path_factory, source, rng, junk):
    def places(node):
        keys = node if isinstance(node, dict) else range(len(node) if type(node) is list else 0)
        return [found for key in keys for found in [(node, key), *places(node[key])]]

    def damage(header, arrays):
        node, key = rng.choice(places(header) + [(arrays, name) for name in arrays])
        node[key] = np.zeros((rng.randrange(3),) * rng.randrange(3)) if node is arrays else junk

    path = tmp_path_factory.getbasetemp() / "malformed"
    path.write_bytes(source.read_bytes())
    rewrite(path, damage)
    opens_or_is_refused(path)


def test_nothing_in_a_file_is_executed(path, tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    rewrite(path, lambda _, a: a.update({"fit.diagnostics.trace": np.array([Touch()])}))
    (tmp_path / "pickled").write_bytes(pickle.dumps(Touch()))
    for file in (path, tmp_path / "pickled"):
        with pytest.raises(hx.InputError, match="not a saved hawkax fit"):
            hx.load(file)
    assert not (tmp_path / "ran").exists()


def test_a_crash_while_saving_leaves_the_earlier_file(fit, path, monkeypatch):
    def crash(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", crash)
    with pytest.raises(KeyboardInterrupt):
        hx.save(fit, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_mistakes_are_named(fit, tmp_path):
    with pytest.raises(hx.InputError, match="folder does not exist"):
        hx.save(fit, tmp_path / "no" / "fit")
    with pytest.raises(hx.InputError, match="a fit and then a path"):
        hx.save(tmp_path, fit)
    with pytest.raises(hx.InputError, match="no file"):
        hx.load(tmp_path / "fit")


def peak_bytes(path):
    """Of loading a file, or of finding that it is damaged."""
    tracemalloc.start()
    with contextlib.suppress(hx.InputError), warnings.catch_warnings(action="ignore"):
        hx.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("attack", ["header", "array", "shape", "repeats", "bzip2"])
def test_a_small_file_cannot_take_much_memory(path, attack):
    def repeat(header, arrays):
        arrays["filler"], header["fit"] = np.zeros(50_000), [{"array": "filler"}] * 500

    if attack == "repeats":
        rewrite(path, repeat)
    else:
        with np.load(path) as archive:
            arrays = dict(archive)
        name = "header" if attack == "header" else "fit.draws.rates"
        arrays[name] = np.frombuffer(b"[" + b"[]," * 2 * 10**7 + b"[]]", np.uint8)
        method = zipfile.ZIP_BZIP2 if attack == "bzip2" else zipfile.ZIP_DEFLATED
        with zipfile.ZipFile(path, "w", method) as archive:
            for key, array in arrays.items():
                with archive.open(f"{key}.npy", "w") as file:
                    if (attack, key) == ("shape", name):
                        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
                        np.lib.format.write_array_header_1_0(file, claim)
                    else:
                        np.save(file, array)
            if attack == "bzip2":  # the size that it claims is small
                archive.getinfo(f"{name}.npy").file_size = 1000
    assert path.stat().st_size < 2e6
    assert peak_bytes(path) < 3e7


def test_a_file_that_was_compressed_since_still_opens(fit, path, tmp_path):
    with np.load(path) as archive:
        np.savez_compressed(tmp_path / "packed.npz", **archive)
    assert hx.load(tmp_path / "packed.npz").summary() == fit.summary()

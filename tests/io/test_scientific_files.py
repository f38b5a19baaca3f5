"""MATLAB, NWB, a spike sorter's folder, Stata, R, and lists of sequences in JSON."""

import gzip
import json
import struct
import sys
import warnings
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import hawkax as hx
from hawkax.cli import main
from hawkax.io.formats import archives

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 30, 40)).round(3)
KINDS = RNG.integers(3, size=40)
TRIALS = [TIMES[:5], TIMES[:0], TIMES[5:6], TIMES[6:]]
DATES = np.datetime64("2021-03-09", "ms") + (3.6e6 * TIMES).astype("m8[ms]")
HOURS = (DATES - DATES[0]) / np.timedelta64(1, "h")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lengths(events):
    return np.diff(events.offsets).tolist()


def cells(items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"times": TIMES, "cell": KINDS, "fs": 1e3},
        {"spike_times": TIMES[:, None], "cell": KINDS, "lfp": np.ones(999), "note": "rat 3"},
        {"data": {"t": TIMES, "cell": KINDS.astype(str).astype(object)}},
        {"event": np.rec.fromarrays([TIMES, KINDS], names="time,cell")},
    ],
)
def test_matlab(variables, packed):
    savemat("a.mat", variables, do_compression=packed)
    events = hx.read_events("a.mat", types="cell")
    assert (events.times.tolist(), events.types.tolist()) == (TIMES.tolist(), KINDS.tolist())


def test_matlabs_cell_array_is_trials_or_types():
    savemat("a.mat", {"spikes": cells(TRIALS), "odour": [1, 2, 2, 1]})
    assert lengths(hx.read_events("a.mat", start=0, end=30)) == [5, 0, 1, 34]
    assert hx.read_events("a.mat", types="trial").type_labels == (0, 2, 3)
    assert len(hx.read_events("a.mat", where={"odour": 1}, start=0, end=30)) == 39


def test_matlab_7_3():
    with h5py.File("a.mat", "w", userblock_size=512) as root:
        root["data/times"], root["data/cell"] = TIMES[None], KINDS[None]
        for k, own in enumerate(TRIALS):
            stored = root.create_dataset(f"#refs#/{k}", data=own[None] if len(own) else [0, 0])
            stored.attrs["MATLAB_empty"] = not len(own)
        root["trials"] = np.array([[root[f"#refs#/{k}"].ref for k in range(4)]], h5py.ref_dtype)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert hx.read_events("a.mat", types="cell").types.tolist() == KINDS.tolist()
    assert lengths(hx.read_events("a.mat", time="trials", start=0, end=30)) == [5, 0, 1, 34]


def write_nwb(name="a.nwb"):
    order = np.argsort(KINDS, kind="stable")
    with h5py.File(name, "w") as root:
        root["units/id"], root["units/quality"] = [7, 8, 9], ["good", "noise", "good"]
        root["units/spike_times"] = TIMES[order]
        root["units/spike_times_index"] = np.cumsum(np.bincount(KINDS)).astype(np.uint8)
        trials = {"id": [0, 1, 2], "start_time": [0.0, 10, 40], "stop_time": [8.0, 20, 50]}
        for column, values in (trials | {"odour": ["a", "b", "a"]}).items():
            root[f"intervals/trials/{column}"] = values
        root.create_dataset("acquisition/raw", (10**6, 10**4), "f8", chunks=(10, 10))


def test_nwb_has_units_and_trials():
    write_nwb()
    events = hx.read_events("a.nwb")
    assert (events.times.tolist(), events.unit) == (TIMES.tolist(), "second")
    assert events.types.tolist() == (KINDS + 7).tolist()
    assert hx.read_events("a.nwb", where={"quality": "good"}).type_labels == (7, 9)
    assert hx.read_events("a.nwb", types="").types is None
    trials, counts = hx.read_events("a.nwb", sequence="trial"), np.histogram(TIMES, [0, 8, 10, 20])
    assert lengths(trials) == [counts[0][0], counts[0][2], 0]
    assert trials.windows.tolist() == [[0, 8], [10, 20], [40, 50]]
    assert "between trials are left out" in trials._time_from
    assert hx.read_events("a.nwb", sequence="trial", where={"odour": "a"}).sequence_labels == (0, 2)


def test_hdf5_is_not_followed_to_other_files():
    write_nwb("other.nwb")
    with h5py.File("a.nwb", "w") as root:
        root["units"] = h5py.ExternalLink("other.nwb", "units")
    with pytest.raises(hx.InputError, match="no NWB table of units"):
        hx.read_events("a.nwb")


def test_a_file_that_claims_too_much_is_refused(monkeypatch):
    with h5py.File("a.nwb", "w") as root:
        root["units/id"], root["units/spike_times_index"] = [0], [10**10]
        root.create_dataset("units/spike_times", (10**10,), "f8", chunks=(10,))
    with pytest.raises(hx.InputError, match="over 512 MiB"):
        hx.read_events("a.nwb")
    monkeypatch.setattr(archives, "MOST_BYTES", 2**20)
    savemat("a.mat", {"times": TIMES})
    with open("a.mat", "ab") as file:
        file.write(struct.pack("<II", 15, len(body := zlib.compress(bytes(2**22)))) + body)
    with pytest.raises(hx.InputError, match="over 1 MiB"):
        hx.read_events("a.mat")


def test_a_spike_sorters_folder(tmp_path, capsys):
    np.save("spike_times.npy", np.rint(TIMES * 20_000).astype(np.uint64)[:, None])
    np.save("spike_clusters.npy", KINDS)
    with pytest.warns(hx.HawkaxWarning, match="taken as 30000 Hz.*sample_rate="):
        np.testing.assert_allclose(hx.read_events("spike_times.npy").times, TIMES / 1.5)
    np.testing.assert_allclose(hx.read_events(".", sample_rate=2e4).times, TIMES)
    (tmp_path / "params.py").write_text("open('ran', 'w')\nsample_rate = 20000.\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n2\tnoise\n")
    events = hx.read_events(tmp_path)
    np.testing.assert_allclose(events.times, TIMES)
    assert (events.types.tolist(), events.unit) == (KINDS.tolist(), "second")
    assert hx.read_events(".", where={"group": "!=noise"}).type_labels == (0, 1)
    assert not (tmp_path / "ran").exists()
    assert main(["fit", ".", "--save", "spike_clusters.npy"]) == 2
    assert "would replace" in capsys.readouterr().err
    np.save("spike_clusters.npy", KINDS[1:])
    with pytest.raises(hx.InputError, match="one number for each spike"):
        hx.read_events(".")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    frame = pd.DataFrame({"when": DATES, "kind": pd.Categorical(np.array(list("abc"))[KINDS])})
    frame.to_stata("a.dta", version=version, convert_dates={"when": "tc"}, write_index=False)
    events = hx.read_events("a.dta", types="kind", unit="hour")
    np.testing.assert_allclose(events.times, HOURS, atol=1e-6)
    assert events.types.tolist() == frame["kind"].tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_r():
    frame = pd.DataFrame({"time": TIMES, "cell.type": KINDS})
    rdata.write_rds("a.rds", frame)
    rdata.write_rda("a.RData", {"spikes": frame, "rate": np.array([3.0])})
    for name in ("a.rds", "a.RData"):
        events = hx.read_events(name, types="cell.type")
        assert (events.times.tolist(), events.types.tolist()) == (TIMES.tolist(), KINDS.tolist())
    rdata.write_rds("vector.rds", TIMES)
    assert hx.read_events("vector.rds").times.tolist() == TIMES.tolist()
    rdata.write_rds("list.rds", TRIALS)
    assert lengths(hx.read_events("list.rds", start=0, end=30)) == [5, 0, 1, 34]


def test_rs_dates():
    """As R 4 serialises a vector of class POSIXct, in its text form."""
    seconds = "\n".join(map(str, DATES.astype(int) / 1000))
    tag = "1026\n1\n262153\n5\nclass\n16\n2\n262153\n7\nPOSIXct\n262153\n6\nPOSIXt\n254\n"
    with gzip.open("a.rds", "wt") as file:
        file.write(f"A\n3\n262658\n197888\n5\nUTF-8\n782\n40\n{seconds}\n{tag}")
    np.testing.assert_allclose(hx.read_events("a.rds", unit="hour").times, HOURS, atol=1e-6)


def test_a_missing_library_is_named_by_its_extra(monkeypatch):
    write_nwb()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(hx.InputError, match=r'pip install "hawkax\[hdf5\]"'):
        hx.read_events("a.nwb")


PARTS = [slice(0, 25), slice(25, 40)]
LISTS = [
    {"seq_idx": k, "dim_process": 3, "time_since_start": TIMES[own].tolist()}
    | {"time_since_last_event": np.diff(TIMES[own], prepend=0).tolist()}
    | {"type_event": KINDS[own].tolist()}
    for k, own in enumerate(PARTS)
]
OBJECTS = [
    [{"time_since_start": t, "type_event": k} for t, k in zip(*own, strict=True)]
    for own in ((item["time_since_start"], item["type_event"]) for item in LISTS)
]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(LISTS),
        "\n".join(map(json.dumps, LISTS)),
        json.dumps({"dim_process": 3, "train": OBJECTS}),
    ],
    ids=["lists", "lines", "objects"],
)
def test_lists_of_sequences_in_json(tmp_path, text):
    (tmp_path / "a.json").write_text(text)
    events = hx.read_events("a.json")
    assert (events.times.tolist(), events.types.tolist()) == (TIMES.tolist(), KINDS.tolist())
    assert (lengths(events), events.windows[:, 0].tolist()) == ([25, 15], [0, 0])


@settings(max_examples=200)
@given(kind=st.sampled_from(["mat", "json", "dta", "rds"]), data=st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, kind, data):
    path, frame = tmp_path_factory.getbasetemp() / "damaged", pd.DataFrame({"time": TIMES[:3]})
    with warnings.catch_warnings(action="ignore"):
        {
            "mat": lambda: savemat(str(path), {"s": {"t": cells(TRIALS[:3])}}, appendmat=False),
            "json": lambda: path.write_text(json.dumps([{"times": [1, 2], "k": [0, 1]}] * 2)),
            "dta": lambda: frame.to_stata(path, version=117),
            "rds": lambda: rdata.write_rds(path, frame, compression=None),
        }[kind]()
    content = bytearray(path.read_bytes())
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(120 * (kind == "mat"), len(content) - 1))
        content[at] = data.draw(st.sampled_from(b'\0\1\5\x0e\xff[]{}",1'))
    path.write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
            assert np.isfinite(hx.read_events(path).times).all()
    except hx.InputError as error:
        assert str(error)  # noqa: PT017

"""One catalogue under random layouts, names, spellings and decoy columns."""

import datetime as dt
import gzip
import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hawkax as hx

_OFFSETS = np.sort(np.random.default_rng(0).integers(0, 400 * 864_000, 60)) * 100
STAMPS = np.datetime64("2020-11-03T00:00:00.000") + _OFFSETS.astype("m8[ms]")
MOMENTS = STAMPS.tolist()
EPOCH, DAY_ZERO = dt.datetime(1970, 1, 1), dt.datetime(1899, 12, 30)
DAYS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d %b %Y",
    "%Y%m%d",
    "%m/%d/%Y 12:00:00 AM",
]
PARTS = [
    "year month day hour minute second",
    "yr mo dy hr mn sec",
    "YYYY MM DD hh mm ss",
    "Y M D h m s",
    "iyear imonth iday hour min secs",
    "Jahr Monat Tag Stunde Minute Sekunde",
    "origin_year origin_month origin_day origin_hour origin_minute origin_second",
    "vuosi kk pv tunti minuutti sekunti",
]


def spelled(form):
    return [
        m.strftime(form).replace("00000", "00") if "%f" in form else m.strftime(form)
        for m in MOMENTS
    ]


def time_columns(pick):
    """Some columns that give the times, and to what unit."""
    names = pick(PARTS).split()
    fields = [
        [getattr(m, name) for m in MOMENTS] for name in ("year", "month", "day", "hour", "minute")
    ]
    parts = dict(
        zip(names, [*fields, [m.second + m.microsecond / 1e6 for m in MOMENTS]], strict=True)
    )
    date, clock = pick(
        [
            ("date", "time"),
            ("Date", "hour"),
            ("DATE OCC", "TIME OCC"),
            ("crash_date", "crash_time"),
            ("day", "clock"),
            ("Datum", "Uhrzeit"),
            ("event_date", "UTC"),
        ]
    )
    clocks = [f"{m:%H:%M:%S}.{m.microsecond // 100_000}" for m in MOMENTS]
    stamp = pick(
        ["time", "timestamp", "created_at", "Origin Time (UTC)", "when", "DateTime", "occurred"]
    )
    days = spelled(pick(DAYS))
    ordinal = {"year": fields[0], pick(["doy", "jday", "day_of_year"]): spelled("%j")}
    ways = [
        ({stamp: [m.isoformat(pick("T "), "milliseconds") for m in MOMENTS]}, "ms"),
        ({stamp: spelled("%b %d, %Y %I:%M:%S %p")}, "s"),
        ({pick(["created", "epoch_ms", "created_utc"]): STAMPS.astype(int).tolist()}, "ms"),
        ({pick(["date", "Event Date"]): [(m - DAY_ZERO) / dt.timedelta(1) for m in MOMENTS]}, "ms"),
        ({date: days, clock: clocks}, "ms"),
        ({date: days, pick(["time", "hhmm"]): [int(c) for c in spelled("%H%M")]}, "m"),
        ({date: days, "time": spelled("%H%M%S")}, "s"),
        ({date: days, "hour": fields[3], "minute": fields[4]}, "m"),
        (parts, "ms"),
        (dict(list(parts.items())[:3]) | {"time": clocks}, "ms"),
        (ordinal | {"time": clocks}, "ms"),
        (ordinal | {"hr": fields[3], "min": fields[4]}, "m"),
        (
            {
                stamp: [m.isoformat() for m in MOMENTS],
                "year": fields[0],
                "month": fields[1],
                "day": fields[2],
            },
            "ms",
        ),
    ]
    return pick(ways)


def layout(seed, folder):
    """A file, and the times that it holds."""
    rng, count = random.Random(seed), len(MOMENTS)
    columns, unit = time_columns(rng.choice)

    def numbers(low, high, digits=2):
        return [round(rng.uniform(low, high), digits or None) for _ in range(count)]

    decoys = {
        "mag": numbers(2, 6, 1),
        "depth": numbers(0, 24),
        "timeError": numbers(0, 2),
        "id": numbers(1e9, 2e9, 0),
        "nst": numbers(1, 12, 0),
        "updated": [f"{m + dt.timedelta(rng.uniform(1, 90)):%Y-%m-%dT%H:%M:%S}" for m in MOMENTS],
        "duration": [f"00:{rng.randrange(60):02}:{rng.randrange(60):02}" for _ in MOMENTS],
        "response_time": numbers(100, 900, 0),
        "birth_date": [f"19{rng.randrange(50, 99)}-05-1{rng.randrange(9)}" for _ in MOMENTS],
        "place": [rng.choice(["north", "May", "sea"]) for _ in MOMENTS],
    }
    extra = rng.sample(list(decoys.items()), rng.randrange(len(columns) == 1, 5))
    cut = rng.randrange(len(extra) + 1)
    columns = dict([*extra[:cut], *columns.items(), *extra[cut:]])
    rows = list(zip(*columns.values(), strict=True))[:: rng.choice([1, -1])]
    if (form := rng.choice([",", ";", "\t", "|", "json", "lines"])) in ("json", "lines"):
        objects = [dict(zip(columns, row, strict=True)) for row in rows]
        text = (
            json.dumps({"data": objects}) if form == "json" else "\n".join(map(json.dumps, objects))
        )
    else:
        lines = [
            form.join(f'"{c}"' if "," in str(c) else str(c) for c in row)
            for row in [columns, *rows]
        ]
        head, foot = (
            rng.choice(["", "# A catalogue\n\n"]),
            rng.choice(["", f"\n\nNumber of events: {count}"]),
        )
        text = head + "\n".join(lines) + foot
    (path := folder / "catalogue").write_bytes(rng.choice([bytes, gzip.compress])(text.encode()))
    return path, STAMPS.astype(f"datetime64[{unit}]")


def is_read(seed, folder):
    """False if the file is refused. If it is not, its times must be right."""
    path, truth = layout(seed, folder)
    try:
        events = hx.read_events(path)
    except hx.InputError as error:
        assert "time= (--time)" in str(error)  # noqa: PT017
        return False
    assert events.origin == truth[0]
    np.testing.assert_allclose(events.times, (truth - truth[0]) / np.timedelta64(1, "D"), atol=1e-9)
    return True


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


@settings(max_examples=80)
@given(st.integers(0, 2**32))
def test_no_layout_is_misread(folder, seed):
    is_read(seed, folder)


@pytest.mark.slow
def test_nearly_every_layout_needs_no_option(folder):
    assert np.mean([is_read(seed, folder) for seed in range(600)]) >= 0.95

"""Records as people have them: other formats, margins, windows, ties and awkward dates."""

import bz2
import contextlib
import datetime as dt
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import hawkax as hx
from hawkax.cli.app import main
from hawkax.io.formats import archives

ISO = ["2021-03-10T06:00:00", "2021-03-11T18:00:00", "2021-03-14T06:00:00"]
DAYS, MAGS = [0, 1.5, 4], [2.5, 3.0, 4.5]
DATES = np.array(ISO, "datetime64[s]")
ROWS = [{"time": t, "mag": m} for t, m in zip(ISO, MAGS, strict=True)]
CSV = "time,mag\n" + "".join("{time},{mag}\n".format(**row) for row in ROWS)
BODY = CSV.partition("\n")[2]


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


def workbook(rows, formats=(), **options):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        styles = [book.add_format({"num_format": form}) for form in formats]
        for (r, c), cell in np.ndenumerate(np.array(rows, object)):
            if str(cell).startswith("="):
                sheet.write_formula(r, c, cell, None, "")
            else:
                sheet.write(r, c, cell, styles[c] if r and c < len(styles) else None)
    return buffer.getvalue()


def quakeml(prologue=""):
    events = "".join(
        f"<event><preferredOriginID>b</preferredOriginID>"
        f'<origin publicID="a"><time><value>1999-01-01T00:00:00Z</value></time></origin>'
        f'<origin publicID="b"><time><value>{time}Z</value></time></origin>'
        f"<magnitude><mag><value>{mag}</value></mag></magnitude></event>"
        for time, mag in zip(ISO, MAGS, strict=True)
    )
    root = '<q:quakeml xmlns="urn:bed" xmlns:q="urn:q">'
    body = f"{root}<eventParameters>{events}</eventParameters></q:quakeml>"
    return f'<?xml version="1.0"?>{prologue}{body}'


def features():
    point = {"type": "Point", "coordinates": [-117.0, 33.5, 8]}
    counts = zip(DATES.astype("datetime64[ms]").astype(int).tolist(), MAGS, strict=True)
    own = ({"time": t, "mag": m, "updated": t + 10**9} for t, m in counts)
    found = [{"type": "Feature", "properties": p, "geometry": point} for p in own]
    return json.dumps({"type": "FeatureCollection", "bbox": [0] * 6, "features": found})


FILES = {
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(**{"README.txt": "hello", "__MACOSX/._a.csv": "", "a.csv": CSV}),
    "json": json.dumps(ROWS, indent=1),
    "json lines": "\r\n".join(map(json.dumps, ROWS)) + "\n\n",
    "json, wrapped": json.dumps({"meta": {"tags": ["a"]}, "result": {"items": ROWS}}),
    "json, by column": json.dumps({"time": ISO, "mag": MAGS}),
    "json, from pandas": pd.DataFrame({"time": DATES, "mag": MAGS}).to_json(date_format="iso"),
    "json, split": pd.DataFrame(ROWS).to_json(orient="split"),
    "json, nested": json.dumps(
        [{"created_at": r["time"], "mag": r["mag"], "user": {"created_at": ISO[0]}} for r in ROWS]
    ),
    "geojson": features(),
    "quakeml": quakeml(),
    "npz": saved(np.savez_compressed, time=DATES, mag=MAGS, version=1),
    "npy": saved(
        np.save, np.array(list(zip(DATES, MAGS, strict=True)), [("time", "M8[s]"), ("mag", ">f4")])
    ),
    "units": "time,mag\nUTC,ML\n" + BODY,
    "totals": CSV + "Total,10\n",
    "footer": CSV + "\nSource: a survey, 2021, revised\n(3 rows)\n",
    "commented": "% a bulletin\n# time mag\n# ---- ---\n" + BODY.replace(",", "  ") + "# end\n",
    "sheet": workbook(
        [["time", "mag"], ["(UTC)", "-"], *zip(ISO, MAGS, strict=True), ["Total", 10]]
    ),
    "serials": workbook([["Date", "mag"], *zip(np.add(DAYS, 44265.25), MAGS, strict=True)]),
    "1904": workbook(
        [
            ["date", "time", "mag"],
            *((d.date(), d.time(), m) for d, m in zip(DATES.tolist(), MAGS, strict=True)),
        ],
        ["yyyy-mm-dd", "hh:mm"],
        date_1904=True,
    ),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("downloads") / "events"

    def read(data, **options):
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return hx.read_events(path, **options)

    return read


@pytest.mark.parametrize("form", FILES)
def test_every_form_gives_the_clean_record(read, form):
    events = read(FILES[form], marks="mag")
    assert (events.times.tolist(), events.origin, events.marks.tolist()) == (DAYS, DATES[0], MAGS)


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"when": DATES.astype("M8[us]"), "mag": MAGS}).lazy(),
        pd.DataFrame(ROWS).astype({"mag": "Float64"}),
        pd.DataFrame({"mag": MAGS}, pd.DatetimeIndex(ISO, tz="UTC").tz_convert("Asia/Tokyo")),
    ],
)
def test_a_frame_takes_the_same_options(frame):
    events = hx.read_events(frame, marks="mag", where={"mag": ">=3"}, unit="hour")
    assert (events.times.tolist(), events.origin, events.marks.tolist()) == (
        [0, 60],
        DATES[1],
        MAGS[1:],
    )


def test_zmap_has_no_header(read):
    lines = (
        f"-117.1 33.2 2021.19 3 {day} 2.5 8.0 {hour} 0 0.0"
        for day, hour in [(10, 6), (11, 18), (14, 6)]
    )
    events = read("\n".join(lines))
    assert (events.times.tolist(), events.origin) == (DAYS, DATES[0])


def test_columns_can_be_joined_by_hand(read):
    text = "a,b,c,d\n2021,3,10,600\n2021,3,11,1800\n2021,3,14,600\n"
    assert read(text, time="a+b+c+d").times.tolist() == DAYS


def test_counts_since_1970_keep_their_scale_where_they_are_named_as_the_time(read):
    text = "timestamp,qty\n" + "".join(f"{t},1\n" for t in DATES.astype(int))
    assert read(text).times.tolist() == DATES.astype(int).tolist()
    assert read(text, unit="day").times.tolist() == DAYS


def test_elapsed_times_that_agree_with_the_dates_beside_them_are_kept(read):
    assert read("time,year,month,day\n0.5,1885,2,9\n122.25,1885,6,11\n").times.tolist() == [
        0.5,
        122.25,
    ]


@pytest.mark.parametrize(
    "text",
    [
        "0.1 0.5 0.7\n\n0.2\n0.3 0.4\n",
        "0,1;0,5;0,7\n\n0,2\n0,3;0,4\n",
        "[[0.1, 0.5, 0.7], [], [0.2], [0.3, 0.4]]",
    ],
)
def test_one_trial_a_line(read, text):
    events = read(text, start=0, end=1)
    assert (events.times.tolist(), events.offsets.tolist()) == (
        [0.1, 0.5, 0.7, 0.2, 0.3, 0.4],
        [0, 3, 3, 4, 6],
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV + "2021-03-15T0", "line 5"),
        (CSV + "oops,3\n", "line 5"),
        ("year,month,day\n2021,2,28\n2021,2,30\n", "line 3, column 'day'"),
        (FILES["json lines"][:-9], "line 3: not valid JSON"),
        ('{"time": "2021-01-01"}\n\n{"mag": 3}', "line 3, column 'time'"),
        ("[" * 100_000, "nested too deeply"),
        (quakeml('<!DOCTYPE q [<!ENTITY a "b">]>'), "entities, which are never expanded"),
        (saved(np.save, np.array([1, None])), "pickled objects"),
        (
            saved(np.save, np.ones(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"),
            "damaged NumPy",
        ),
        (zipped(a=CSV, b=CSV), "holds a, b"),
        (workbook([["time"], [1], ["=1+1"], [3]]), "row 3: a formula"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_fault_is_named(read, data, message):
    with pytest.raises(hx.InputError, match=message):
        read(data)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_what_unpacks_past_the_limit_is_refused(read, pack, monkeypatch):
    monkeypatch.setattr(archives, "MOST_BYTES", 2**20)
    with pytest.raises(hx.InputError, match="unpacks to over 1 MiB"):
        read(pack(b"1\n" * 2**20))


@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
@settings(max_examples=300)
@given(
    st.sampled_from(sorted(FILES)),
    st.floats(0, 1),
    st.binary(max_size=3),
    st.sampled_from([0, 1, 5, 10**6]),
)
def test_damage_raises_nothing_but_an_input_error(read, form, where, added, removed):
    data = FILES[form].encode() if isinstance(FILES[form], str) else FILES[form]
    at = int(where * len(data))
    with contextlib.suppress(hx.InputError):
        assert np.isfinite(read(data[:at] + added + data[at + removed :]).times).all()


def test_nanoseconds_do_not_overflow(read):
    events = hx.Events(np.array(["1700", "1850", "2011"], "datetime64[ns]"), unit="year")
    np.testing.assert_allclose(events.times, [0, 150, 311], atol=0.01)
    assert "from 1700-01-01" in repr(events)
    text = "time\n2020-01-01T00:00:00.000000001\n2020-01-02T00:00:00.000000002\n"
    assert len(read(text, where={"time": "<9999-12-31"}, end="9999-12-31")) == 2


@pytest.mark.parametrize("options", [{}, {"date_1904": True}])
def test_excel_durations_pass_its_leap_day(read, options):
    assert read(
        workbook([["time"], [59.25], [60.25]], ["[h]:mm:ss"], **options)
    ).times.tolist() == [59.25, 60.25]


@pytest.mark.filterwarnings("ignore:the labels")
@pytest.mark.parametrize(
    ("labels", "page"),
    [
        (["Москва"], "cp1251"),
        (["Łódź"], "cp1250"),
        (["Αθήνα"], "cp1253"),
        (["Köln", "São"], "cp1252"),
        (["東京都", "大阪府"], "cp932"),
    ],
)
def test_labels_in_a_legacy_code_page(read, labels, page):
    text = "time,city\n" + "".join(f"{k},{label}\n" for k, label in enumerate(labels))
    assert read(text.encode(page), types="city").types.tolist() == labels


def test_a_table_of_counts_is_pointed_out(read):
    days = (dt.date(2022, 1, 1) + dt.timedelta(k) for k in range(30))
    with pytest.warns(hx.HawkaxWarning, match='counts="cases"'):
        read("row,date,cases\n" + "".join(f"{k},{day},{k * 7 % 5}\n" for k, day in enumerate(days)))


def test_cascades_need_only_the_time_that_each_was_watched():
    made = hx.hawkes.simulate(
        background=0, kernel=lambda t: 0.5 * np.exp(-t), end=24, sequences=500
    )
    times = [part + k**1.5 for k, part in enumerate(np.split(made.times, made.offsets[1:-1]))]
    with pytest.warns(hx.HawkaxWarning, match=r"watched= \(--watched\)"):
        hx.hawkes.fit(hx.Events(times), method="exponential")
    assert hx.hawkes.fit(hx.Events(times, watched=24)).branching_ratio.mean == pytest.approx(
        0.5, abs=0.07
    )
    with pytest.raises(hx.InputError, match="not both"):
        hx.Events(times, watched=24, end=9000)


def test_fills_of_one_order_can_be_merged():
    events = hx.Events(
        [[1, 1, 1, 2], [2]], types=[list("aaba"), ["a"]], marks=[[1, 2, 4, 8], [16]], ties="merge"
    )
    assert (events.marks.tolist(), events.offsets.tolist()) == ([3, 4, 8, 16], [0, 3, 4])
    orders = np.random.default_rng(0).integers(0, 600_000, 600)
    fills = hx.Events(np.repeat(orders, 1 + orders % 3))
    with pytest.warns(hx.HawkaxWarning, match='ties="merge"'):
        hx.hawkes.fit(fills, method="exponential")
    fit = hx.hawkes.fit(fills, ties="merge")
    assert fit.branching_ratio.mean < 0.05
    assert fit.log_likelihood(fills) == fit.log_likelihood(hx.Events(np.unique(orders)))


@pytest.mark.filterwarnings("ignore:with only")
def test_the_command_says_where_the_times_came_from(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("date,hour\n" + "\n".join(t.replace("T", ",") for t in ISO))
    assert main(["fit", str(tmp_path / "a.csv"), "--watched", "120:00", "--ties", "merge"]) == 0
    said = capsys.readouterr().out
    assert "date + hour" in said
    assert "2021-03-10T06:00:00 to 2021-03-15T06:00:00" in said


def test_a_short_burst_shows_in_the_intensity():
    rng = np.random.default_rng(0)
    events = hx.Events(np.append(rng.uniform(0, 3000, 300), 1234.6 + rng.uniform(0, 0.1, 200)))
    assert hx.plot.intensity(hx.hawkes.fit(events), events).lines[0].get_ydata().max() > 500

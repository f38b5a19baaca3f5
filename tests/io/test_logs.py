"""Raw logs: the time of each entry, in the usual spellings, whatever the messages hold."""

import datetime as dt
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hawkax as hx

START = dt.datetime(2021, 3, 13, 22, 11, 52)
EAST = dt.timedelta(hours=1)


def ms(t):
    return f"{t.microsecond // 1000:03d}"


# Each layout: an entry's line, and the seconds to which it keeps the time.
LAYOUTS = {
    "access": (lambda t, m: f'10.0.0.1 - - [{t + EAST:%d/%b/%Y:%H:%M:%S} +0100] "GET /{m}" 200', 1),
    "apache": (lambda t, m: f"[{t:%a %b %d %H:%M:%S.%f %Y}] [core:error] {m}", 1e-3),
    "nginx": (lambda t, m: f"{t:%Y/%m/%d %H:%M:%S} [error] 12#0: {m}", 1),
    "syslog": (lambda t, m: f"{t:%b} {t.day:2d} {t:%H:%M:%S} box worker[1]: {m}", 1),
    "rfc 5424": (lambda t, m: f"<34>1 {t:%Y-%m-%dT%H:%M:%S}.{ms(t)}Z box app - {m}", 1e-3),
    "journal": (lambda t, m: f"{t + EAST:%Y-%m-%dT%H:%M:%S}+0100 box app[3]: {m}", 1),
    "python": (lambda t, m: f"{t:%Y-%m-%d %H:%M:%S},{ms(t)} - app - INFO - {m}", 1e-3),
    "level first": (lambda t, m: f"WARN  [pool {t.second}] {t:%F %T},{ms(t)} {m}", 1e-3),
    "loguru": (lambda t, m: f"{t:%Y-%m-%d %H:%M:%S}.{ms(t)} | INFO | app:run:3 - {m}", 1e-3),
    "coloured": (lambda t, m: f"\x1b[32m{t:%F}\u00a0{t:%T}\x1b[0m INFO {m}", 1),
    "named file": (lambda t, m: f"api.log.2017-05-16_13:53:08 {t:%F %T}.{ms(t)} INFO {m}", 1e-3),
    "cluster": (
        lambda t, m: f"81 node-2 unix {t.replace(tzinfo=dt.UTC).timestamp() // 1:.0f} {m}",
        1,
    ),
    "windows": (lambda t, m: f"{t:%F %T}, Info        CBS    {m}", 1),
    "logback": (lambda t, m: f"{t:%Y-%m-%d %H:%M:%S}.{ms(t)}  INFO 7 --- [main] {m}", 1e-3),
    "tomcat": (lambda t, m: f"{t:%d-%b-%Y %H:%M:%S}.{ms(t)} INFO [main] {m}", 1e-3),
    "java": (lambda t, m: f"{t:%b %d, %Y %I:%M:%S %p} org.a.B run\nINFO: {m}", 1),
    "spark": (lambda t, m: f"{t:%y/%m/%d %H:%M:%S} INFO Executor: {m}", 1),
    "hdfs": (lambda t, m: f"{t:%y%m%d %H%M%S} 148 INFO dfs.DataNode: {m}", 1),
    "glog": (lambda t, m: f"I{t:%m%d %H:%M:%S.%f}  12 a.cc:3] {m}", 1e-3),
    "android": (lambda t, m: f"{t:%m-%d %H:%M:%S}.{ms(t)}  17  23 D Tag: {m}", 1e-3),
    "logfmt": (lambda t, m: f'level=info time="{t:%Y-%m-%dT%H:%M:%S}Z" msg="{m}"', 1),
    "squid": (lambda t, m: f"{t.replace(tzinfo=dt.UTC).timestamp():.3f} 12 TCP_MISS {m}", 1e-3),
    "git": (lambda t, m: f"commit 1a2b\nAuthor: A <a@b>\nDate:   {t:%c} +0000\n\n    {m}\n", 1),
    "chat": (lambda t, m: f"{t:%d/%m/%Y, %H:%M} - Ann: {m}", 60),
    "chat, bracketed": (lambda t, m: f"\u200e[{t:%d.%m.%y, %H:%M:%S}] Ann: {m}", 1),
    "chat, American": (lambda t, m: f"{t.month}/{t.day}/{t:%y, %I:%M\u202f%p} - Ann: {m}", 60),
}
YEARLESS = ("syslog", "glog", "android")
WORDS = ["job", "done,", "in 4 s", "12:30", "id=1615000000", "at 2019-02-03 04:05:06", "a;b", "3.5"]
WORDS += ["on 01/02/2020", "Feb  3 01:02:03", "retry 2, 3 left", "'x'", "20200101", "(ok)", "|"]
MORE = ["Traceback (most recent call last):", '  File "a.py", line 3, in f', "\tat a.B(B.java:12)"]
MORE += ["  since 2018-01-01 00:00:00", "see you on the 12th"]


def instants(rng, count=60, start=START):
    waits = np.cumsum(rng.exponential(2e6, count) + 6e4).round()
    return [start + dt.timedelta(milliseconds=own) for own in waits]


def message(rng):
    return " ".join(["started", *rng.choice(WORDS, rng.integers(4))])


def dates(events):
    return events._clock.dates(events.times)


def errors(events, times):
    """In seconds."""
    return (np.array(times, "M8[us]") - dates(events)) / np.timedelta64(1, "s")


@pytest.fixture
def read(tmp_path):
    def run(lines, **options):
        (path := tmp_path / "a.log").write_text("\n".join(lines) + "\n", "utf-8")
        return hx.read_events(path, **options)

    return run


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_times(read, name):
    rng, (line, resolution) = np.random.default_rng(0), LAYOUTS[name]
    times = instants(rng)
    lines = [line(t, message(rng)) + f"\n{rng.choice(MORE)}" * (t.second < 9) for t in times]
    events = read(lines, **{"year": 2021} if name in YEARLESS else {})
    assert np.all((errors(events, times) > -1e-4) & (errors(events, times) < resolution))


@pytest.mark.slow
def test_random_logs_are_never_misread_and_seldom_need_an_option(read):
    refused = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        line, resolution = LAYOUTS[name := rng.choice(list(LAYOUTS))]
        start = dt.datetime(2021, 1, 1) + dt.timedelta(seconds=int(rng.integers(365 * 86_400)))
        times, share = instants(rng, rng.integers(20, 500), start), rng.choice([0, 0.1, 0.6])
        text = message if rng.random() < 0.7 else lambda _: "job started"
        lines = [
            line(t, text(rng)) + "".join(f"\n{own}" for own in rng.choice(MORE, rng.poisson(share)))
            for t in times
        ]
        lines = ["Logging to a.log"] * (rng.random() < 0.2) + lines[:: rng.choice([1, 1, -1])]
        try:
            with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
                events = read(lines)
        except hx.InputError:
            refused += 1
            continue
        assert len(events) == len(times), (seed, name)
        off = errors(events, times)
        off -= (name in YEARLESS) * 86_400 * np.round(off[0] / 86_400)
        assert np.all((off > -1e-4) & (off < resolution)), (seed, name)
    assert refused <= 15


@pytest.mark.parametrize("way", [1, -1])
def test_a_missing_year_is_said_and_turns_at_new_year(read, way):
    times = instants(np.random.default_rng(0), 200, dt.datetime(2020, 12, 30))
    lines = [LAYOUTS["syslog"][0](t, "ok") for t in times][::way]
    with pytest.warns(hx.HawkaxWarning, match=r"no year, and are taken to begin in 20\d\d.*year="):
        guessed = read(lines)
    assert dates(guessed)[-1] < np.datetime64("now") + np.timedelta64(2, "D")
    told = read(lines, year=2020)
    assert np.abs(errors(told, times)).max() < 1
    np.testing.assert_allclose(guessed.times, told.times)
    assert "taken to begin in 2020" in told._time_from


def test_a_leap_day_chooses_a_leap_year(read):
    with pytest.warns(hx.HawkaxWarning, match="no year"):
        events = read([f"{day} 12:00:00 box a: ok" for day in ("Feb 28", "Feb 29", "Mar  1")])
    assert events.times.tolist() == [0, 1, 2]


def test_a_pattern_picks_out_the_type_and_other_columns(read):
    lines = [
        f"2021-03-09 00:0{k}:00,123 {level} took {k} ms"
        for k, level in enumerate(["INFO", "WARN", "INFO", "ERROR"])
    ]
    assert read(lines, pattern="(INFO|WARN|ERROR)").types.tolist()[:2] == ["INFO", "WARN"]
    assert read(lines, types="level").type_labels == ("ERROR", "INFO", "WARN")
    assert len(read(lines, where={"level": "info"})) == 2
    assert read(lines, pattern=r"took (?P<ms>\d+)", marks="ms").marks.tolist() == [0, 1, 2, 3]
    with pytest.warns(hx.HawkaxWarning, match="does not match 2 lines.*the first is line 1"):
        assert len(read(lines, pattern="WARN|ERROR")) == 2
    for pattern, words in (("(", "not a regular expression"), ("nothing", "matches no line")):
        with pytest.raises(hx.InputError, match=words):
            read(lines, pattern=pattern)


def test_two_times_in_an_entry_are_settled_by_a_pattern(read):
    times = instants(np.random.default_rng(0), 5)
    lines = [f"commit 1\nAuthorDate: {t:%c} +0000\nCommitDate: {t:%c} +0100" for t in times]
    with pytest.raises(hx.InputError, match=r"several times.*pattern="):
        read(lines)
    with pytest.warns(hx.HawkaxWarning, match="does not match"):
        assert np.abs(errors(read(lines, pattern="AuthorDate: (?P<time>.*)"), times)).max() < 1


def test_entries_in_a_second_spelling_are_pointed_out(read):
    times = instants(np.random.default_rng(0), 30)
    lines = [LAYOUTS["python" if k < 27 else "tomcat"][0](t, "ok") for k, t in enumerate(times)]
    with pytest.warns(hx.HawkaxWarning, match="3 lines.*the first is line 28"):
        read(lines)


def test_a_table_with_no_header_keeps_its_columns(read):
    times = instants(np.random.default_rng(0), 9)
    for gap in ",", " ", "\t":
        lines = [gap.join([f"{t:%FT%T}", "quake", str(k)]) for k, t in enumerate(times)]
        assert read(lines, marks="column 3").marks.tolist() == list(range(9))


@pytest.mark.parametrize(
    ("header", "row", "resolution"),
    [
        ("Time,Level", lambda t: f"{t:%Y%m%d-%H:%M:%S}:{t.microsecond // 1000},INFO", 1e-3),
        ("Date,Time,Level", lambda t: f"{t:%y%m%d,%H%M%S},INFO", 1),
        ("Date,Time,Level", lambda t: f"{t:%y/%m/%d,%T},INFO", 1),
        ("Date,Time,Level", lambda t: f"{t:%m-%d,%T},INFO", 1),
        ("Month,Date,Time,Level", lambda t: f"{t:%b},{t.day},{t:%T},INFO", 1),
    ],
)
def test_logs_that_were_parsed_into_tables(read, header, row, resolution):
    times = instants(np.random.default_rng(0), 120)
    events = read([header, *map(row, times)], year=2021)
    assert np.abs(errors(events, times)).max() < resolution


@settings(max_examples=150)
@given(name=st.sampled_from(list(LAYOUTS)), data=st.data())
def test_a_damaged_log_is_read_or_refused(tmp_path_factory, name, data):
    rng = np.random.default_rng(0)
    text = "\n".join(LAYOUTS[name][0](t, message(rng)) for t in instants(rng, 4))
    for _ in range(data.draw(st.integers(1, 4))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 6))
        text = text[:at] + data.draw(st.text('0189:-/ ,"[]\n\tAé', max_size=4)) + text[at + cut :]
    (path := tmp_path_factory.getbasetemp() / "damaged.log").write_text(text, "utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=hx.HawkaxWarning):
            assert np.isfinite(hx.read_events(path).times).all()
    except hx.InputError as error:
        assert "damaged.log" in str(error)  # noqa: PT017

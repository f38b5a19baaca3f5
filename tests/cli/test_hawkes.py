import json

import numpy as np
import pytest

import hawkax as hx
from experiments import counts
from hawkax.cli import main
from tests.oracles import exp_kernel

TIMES = hx.hawkes.simulate(background=1, kernel=exp_kernel, end=400).times


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{t!r},quake,4" for t in TIMES.tolist()] + ["5.5,blast,4", "6.5,quake,1"]
    (tmp_path / "e.csv").write_text("\n".join(["time,kind,mag", *rows]))
    return tmp_path


@pytest.fixture
def run(capsys):
    def as_json(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return as_json


def test_demo_recovers_its_kernel_and_writes_the_figure(run, folder):
    assert run("demo")["truth"]["kernel_error"] < 0.2
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_show_forecast_and_simulate_agree_with_the_library(run, folder):
    events = hx.Events(TIMES)
    expected = hx.hawkes.fit(events)
    fitted = run("fit e.csv --where kind=quake --where mag>=3 --save f.npz --plot f.svg")
    assert fitted["events"] == len(TIMES)
    assert fitted["estimates"]["branching_ratio"]["mean"] == expected.branching_ratio.mean
    assert run("show f.npz --plot k.pdf")["estimates"] == fitted["estimates"]

    predicted = run("forecast f.npz e.csv --horizon 7 --plot p.png")  # the filters are remembered
    assert predicted["forecast"]["mean"] == expected.forecast(events, horizon=7).mean
    assert predicted["events"] == len(TIMES)

    run("simulate f.npz --end 50 --sequences 2 --seed 3 --output s.csv")
    written = hx.read_events("s.csv", sequence="sequence")
    np.testing.assert_array_equal(
        written.times, expected.simulate(end=50, sequences=2, seed=3).times
    )
    assert all((folder / name).stat().st_size > 1000 for name in ("f.svg", "k.pdf", "p.png"))


def test_holdout_scores_the_last_events(run):
    events = hx.read_events("e.csv")
    held = run("fit e.csv --method exponential --holdout 0.3")["held_out"]
    cut = events.times[-held["events"] - 1]
    total = hx.hawkes.fit(events.until(cut), method="exponential").log_likelihood(events, start=cut)
    assert held["events"] == pytest.approx(0.3 * len(events), abs=1)
    assert held["log_likelihood_per_event"] == pytest.approx(total / held["events"])


def test_warnings_reach_both_stderr_and_the_json(capsys):
    assert main(["fit", "e.csv", "--support", "0.1", "--json"]) == 0
    out, err = capsys.readouterr()
    assert err.startswith("warning: the kernel is cut short")
    assert "cut short" in json.loads(out)["warnings"][0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "FILE"),
        ("fit absent.csv", "absent.csv"),
        ("fit e.csv --suport 1", "--support"),
        ("fit e.csv --support soon", "--support"),
        ("fit e.csv --support -1", "support must be"),
        ("fit e.csv --horizon -1", "--horizon must be"),
        ("fit e.csv --where kind", "must look like"),
        ("fit e.csv --where kind=[red]x\x1b[0m", "[red]x"),
        ("fit e.csv --time when", "when"),
        ("fit e.csv --plot f.txt", "must end in"),
        ("fit e.csv --save no/f.npz", "folder does not exist"),
        ("fit e.csv --save e.csv", "would replace"),
        ("show e.csv", "not a saved hawkax fit"),
        ("foretell", "foretell"),
    ],
)
def test_a_mistake_gets_one_line_and_a_non_zero_exit(capsys, line, message):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert "\x1b" not in err


def test_inputs_come_from_files_and_saved_fits_are_compared(run, folder):
    (folder / "mail.csv").write_text("time\n" + "\n".join(map(str, np.arange(5, 400, 10))))
    (folder / "tone.csv").write_text("time,level\n0,1\n100,3\n200,1")
    (folder / "later").mkdir()
    (folder / "later" / "mail.csv").write_text("time\n401\n402")
    quick = "e.csv --method exponential --drift constant"
    fitted = run(f"fit {quick} --inputs mail.csv --inputs tone.csv --save a.npz")
    assert fitted["hyperparameters"]["inputs"] == ["mail", "level"]
    said = run("forecast a.npz e.csv --horizon 5 --inputs later/mail.csv")["warnings"]
    assert [text[:19] for text in said] == ["input 'level' holds"]
    plain = run(f"fit {quick} --save b.npz")
    both = (own["estimates"]["branching_ratio"]["mean"] for own in (fitted, plain))
    found = run("compare a.npz b.npz")["differences"]["branching_ratio"]
    assert found["mean"] == pytest.approx(np.subtract(*both))


@pytest.mark.parametrize("flag", ["--covariates", "--inputs", "--links"])
def test_no_input_is_written_over_under_any_name(flag, folder, capsys):
    text = "a\n1" if flag == "--links" else "time,level\n0,1\n200,2\n400,1"
    (folder / "c.csv").write_text(text)
    (folder / "alias.csv").symlink_to("c.csv")
    for name in ("c.csv", "./c.csv", "alias.csv"):
        assert main(["fit", "e.csv", flag, "c.csv", "--save", name]) == 2
        assert "would replace another file" in capsys.readouterr().err
    assert (folder / "c.csv").read_text() == text


def test_an_epidemic_from_its_running_totals_to_a_hubs_table(run, folder):
    totals = np.cumsum(counts.outbreak("decline", 0, 60).counts).astype(int)
    lines = map(
        "{},{}\n".format, np.datetime64("2020-03-02") + np.arange(60, dtype="m8[D]"), totals
    )
    (folder / "c.csv").write_text("date,cases\n" + "".join(lines))
    kernel = ",".join(map(str, counts.COVID))
    fitted = run(
        f"fit c.csv --counts cases --cumulative --kernel {kernel} --ratio smooth --save f.npz"
    )
    assert fitted["events"] == totals[-1]
    path = fitted["branching_ratio_at"]
    assert path["lower"][15] > 1 > path["upper"][55]
    assert run("forecast f.npz c.csv --horizon 14 --quantiles q.csv")["events"] == totals[-1]
    assert len((folder / "q.csv").read_text().splitlines()) == 1 + 14 * 23

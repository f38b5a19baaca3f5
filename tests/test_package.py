import itertools
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkax as hx
from experiments import counts, earthquakes, figures

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
from hawkax import *
assert before.items() <= dict(jax.config.values).items()
print([name for name in ("matplotlib", "polars", "tensorflow_probability") if name in sys.modules])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[]"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_manuals_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", page.read_text("utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_a_table_of_results_is_read_and_drawn(tmp_path):
    table = "| Work | Ours | Theirs |\n| --- | --- | --- |\n| a | .5, 90% | 12 |\n| b | 3.5 | |\n"
    np.testing.assert_equal(
        figures.read(table), (["a", "b"], {"Ours": [0.5, 3.5], "Theirs": [12, np.nan]})
    )
    (page := tmp_path / "page.md").write_text(f"![Seconds](work.png)\n\n{table}")
    figures.draw(page)
    assert np.ptp(plt.imread(tmp_path / "work.png")) > 0


def write_trials_and_cascades():
    """Small files in the form of the two real ones."""
    rng, rows = np.random.default_rng(0), ["odour,trial,neuron,time"]
    for odour, trial, neuron in itertools.product(("citronellal", "terpineol"), range(6), (1, 2)):
        times = np.append(rng.uniform(0, 15, rng.poisson(20)), rng.uniform(6, 6.5, rng.poisson(8)))
        rows += [f"{odour},{trial},{neuron},{time}" for time in times]
    Path("odour_trials.csv").write_text("\n".join(rows))
    kernel = lambda lag: 0.8 / 900 * np.exp(-lag / 900)  # noqa: E731
    made = hx.hawkes.simulate(background=0, kernel=kernel, end=604_800, sequences=40)
    columns = made.sequence, made.times, rng.pareto(1, len(made))
    rows = ["cascade,time,followers", *(",".join(map(str, r)) for r in zip(*columns, strict=True))]
    Path("seismic_cascades.csv").write_text("\n".join(rows))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    times = np.sort(np.random.default_rng(0).integers(0, 3 * 10**10, 300)).astype("datetime64[ms]")
    Path("quakes.csv").write_text("time,type,mag\n" + "".join(f"{t},earthquake,4\n" for t in times))
    quakes = earthquakes.simulate(150, 0)
    dates = np.datetime64("2013-01-01") + (quakes.times * 864e5).astype("timedelta64[ms]")
    rows = zip(dates, *(quakes.locations / 100).T, 2.5 + quakes.marks, strict=True)
    lines = (",".join(map(str, row)) + ",earthquake\n" for row in rows)
    Path("comcat.csv").write_text("time,latitude,longitude,mag,type\n" + "".join(lines))
    write_trials_and_cascades()
    cases = counts.outbreak("decline", 0, 60).counts.astype(int)
    lines = map("{},{}\n".format, np.datetime64("2020-02-22") + np.arange(60, dtype="m8[D]"), cases)
    Path("italy_covid_2020.csv").write_text("date,cases\n" + "".join(lines))
    exec(compile("\n".join(EXAMPLE.findall(page.read_text())), page.name, "exec"), {})
    plt.close("all")

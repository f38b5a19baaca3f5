"""Seconds from `import hawkax` to a first answer, with nothing compiled or cached."""

from experiments import datasets, timing

TASKS = {
    "catalogue": """
    events = hx.read_events(sys.argv[2], where={"type": "earthquake"})
    fit = hx.hawkes.fit(events)
    return fit.summary(), fit.forecast(events, horizon=7.0).interval(0.9)
""",
    "classifier": """
    x, noise = np.split(rng.normal(size=(150, 5)), [4], axis=1)
    fit = hx.gp.fit(x, x[:, 0] + np.sin(2 * x[:, 1]) + noise[:, 0] / 2 > 0)
    return fit.summary(), fit.probability(x)
""",
    "iv": """
    z, hidden, noise = rng.normal(size=(3, 500))
    fit = hx.iv.fit(z + hidden, np.sin(z + hidden) + hidden + 0.3 * noise, z)
    return fit.summary(), fit.interval(np.linspace(-2, 2, 50))
""",
    "regression": """
    x, noise = rng.normal(size=(2, 300))
    fit = hx.gp.fit(x, np.sin(2 * x) + 0.3 * noise, likelihood="gaussian")
    return fit.summary(), fit.interval(x)
""",
    "tests": """
    x, y = rng.normal(size=(2, 300, 2))
    return hx.embeddings.mmd_test(x, y), hx.embeddings.hsic_test(x, y)
""",
    "robust": """
    x, noise = rng.normal(size=300), rng.standard_t(2, size=300)
    fit = hx.robust.fit(x, np.sin(2 * x) + 0.3 * noise)
    return fit.summary(), fit.interval(x)
""",
}
_SCRIPT = """
import json, sys, time
times = [time.perf_counter()]
import numpy as np
import hawkax as hx

def answer(rng):{}
for _ in range(2):
    answer(np.random.default_rng(int(sys.argv[1])))
    times.append(time.perf_counter())
print(json.dumps(np.diff(times).tolist()))
"""


def trial(*, task: str, seed: int, beside: str = "") -> dict[str, float]:
    """A first and a repeat call; and those of the git commit `beside`, straight afterwards."""
    first, repeat = _timed(task, seed, "")
    found = {"first": first, "repeat": repeat}
    if beside:
        before = _timed(task, seed, beside)
        found |= {"first_beside": before[0], "repeat_beside": before[1], "share": first / before[0]}
        found["repeat_share"] = repeat / before[1]
    return found


def _timed(task: str, seed: int, commit: str) -> list[float]:
    data = [str(datasets.path_of("usgs_comcat_2013_raw").resolve())] if task == "catalogue" else []
    return timing.in_fresh_python(
        ["-c", _SCRIPT.format(TASKS[task]), str(seed), *data], commit, compiled=True
    )

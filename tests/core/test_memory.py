import gc
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hawkax as hx
from hawkax.core import memory
from hawkax.hawkes.rows.passes import BlockedDesign

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the system's files, in a folder that stands for its root."""
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_RESERVE", 0)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def device(limit, used=0):
    return SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit, "bytes_in_use": used})


def test_memory_in_use_is_not_available(machine):
    machine({"proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable:    1000 kB"})
    assert memory.available_bytes() == 1000 * 1024


@pytest.mark.parametrize(
    ("line", "base", "limit", "use"),
    [
        ("0::/job/step", "", "memory.max", "memory.current"),
        ("4:cpu,memory:/job/step", "memory/", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_a_group_that_holds_ours_limits_it(machine, line, base, limit, use):
    job = f"sys/fs/cgroup/{base}job"
    machine({"proc/self/cgroup": line, f"{job}/step/{limit}": "max", f"{job}/{limit}": GB})
    machine({f"{job}/{use}": 700_000_000, f"{job}/memory.stat": "anon 1\ninactive_file 200000000"})
    assert memory.available_bytes() == GB / 2


def test_the_device_in_use_is_asked_and_shards_add_up(machine, monkeypatch):
    assert memory.available_bytes([device(300, 100), device(300)]) == 500
    monkeypatch.setattr(jax, "config", SimpleNamespace(jax_default_device=device(70, 30)))
    assert memory.available_bytes() == 40


def test_a_sharded_fit_is_held_to_all_its_devices(monkeypatch):
    asked = []
    monkeypatch.setattr(memory, "_SLIGHT", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda devices=(): asked.append(devices) or 0)
    with pytest.raises(hx.InputError, match="design"):
        hx.hawkes.fit(hx.Events(np.arange(50) ** 1.5), background="constant", devices=jax.devices())
    assert asked == [jax.local_devices()]


X, Y = np.random.default_rng(0).normal(size=(2, 60))
EVENTS = hx.Events(np.cumsum(X**2))
VAST = {
    "gibbs": lambda: hx.hawkes.fit(EVENTS, method="gibbs", sweeps=10**10),
    "chains": lambda: hx.hawkes.fit(EVENTS, method="gibbs", chains=10**9),
    "components": lambda: hx.hawkes.fit(EVENTS, method="sum_exponential", components=10**6),
    "robust": lambda: hx.robust.fit(X, Y, sweeps=10**10),
    "nuts": lambda: hx.embeddings.sample_kernel(X, draws=10**10),
    "mmd": lambda: hx.embeddings.mmd_test(X, Y, kernel="median", permutations=10**10),
    "hsic": lambda: hx.embeddings.hsic_test(X, Y, kernel="median", permutations=10**10),
    "conditional": lambda: hx.embeddings.conditional_test(X, Y, X * Y, permutations=10**10),
    "degree": lambda: hx.iv.fit(X, Y, X + Y / 2, method="polynomial", degree=10**6),
}


@pytest.mark.parametrize("name", VAST)
def test_a_vast_count_is_refused(name):
    with pytest.raises(hx.InputError, match=r"needs about .* GB"):
        VAST[name]()


def test_a_kernel_at_a_million_lags_has_a_mean_but_no_room_for_every_draw(machine):
    machine({"proc/meminfo": "MemAvailable: 200000 kB"})
    fit, lags = hx.hawkes.fit(EVENTS, method="power_law"), np.linspace(0, 1, 10**6)
    kernel = fit.kernel(lags)
    np.testing.assert_allclose(kernel.mean[::99_999], fit.kernel(lags[::99_999]).mean)
    with pytest.raises(hx.InputError, match="drawing 1,000,000 values"):
        _ = kernel.draws


@pytest.mark.parametrize(
    "columns", [{}, {"types": X > 0, "marks": Y}, {"locations": np.stack([X, Y], axis=1)}]
)
@pytest.mark.slow
def test_a_fit_frees_its_designs_without_waiting_for_the_collector(columns):
    def designs():
        return sum(type(each) is BlockedDesign for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = designs()
        hx.hawkes.fit(hx.Events(EVENTS.times, **columns))
        assert designs() == before
    finally:
        gc.enable()


def test_a_program_that_finds_no_room_is_tried_once_more(monkeypatch):
    monkeypatch.setattr(memory, "_FREEING", 0)

    def program(faults):
        if faults:
            raise jax.errors.JaxRuntimeError(faults.pop())
        return 7

    assert memory.patiently(program, ["RESOURCE_EXHAUSTED"]) == 7
    for faults in (2 * ["RESOURCE_EXHAUSTED"], ["INTERNAL"]):
        with pytest.raises(jax.errors.JaxRuntimeError, match=faults[0]):
            memory.patiently(program, faults)

import subprocess
import sys

import jax
import numpy as np
import pytest

from hawkax.cli import cache


def test_the_command_keeps_compiled_code_and_mends_an_entry_cut_short(tmp_path, monkeypatch):
    def run():
        command = [sys.executable, "-m", "hawkax", "test", "x.csv", "y.csv"]
        done = subprocess.run([*command, "--kernel=median"], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name, values in zip("xy", np.random.default_rng(0).normal(size=(2, 30)), strict=True):
        np.savetxt(f"{name}.csv", values, header="value", comments="")
    first = run()
    entry = max((tmp_path / "hawkax").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == first
    assert entry.stat().st_size > 100


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes")
@pytest.mark.parametrize(
    ("outer", "inner", "used"),
    [
        (0o755, 0o700, True),
        (0o1777, 0o755, True),
        (0o755, 0o777, False),
        (0o755, 0o770, False),
        (0o755, 0o1777, False),
        (0o777, 0o700, False),
    ],
)
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, outer, inner, used):
    (folder := tmp_path / "cache" / "hawkax").mkdir(parents=True)
    folder.chmod(inner)
    folder.parent.chmod(outer)
    settings = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    cache.enable()
    assert settings.get("jax_compilation_cache_dir") == (str(folder.resolve()) if used else None)

"""What was released keeps working: its names and arguments, its saved fits and its runs."""

import json
import re
import shutil

import numpy as np
import pytest

import hawkax as hx
from hawkax.cli import main
from hawkax.io import hawkes_schema, saved
from tests import surface
from tests.released.kinds import FOLDER, answers

FILES = sorted(FOLDER.glob("format_*/*.npz"))


def corrected(line):
    """The learned kernel alone misses plain shifts and correlations, so is not a default."""
    for function, default in (
        ("mmd_test", "combined"),
        ("hsic_test", "combined"),
        ("pc_search", None),
    ):
        if line.startswith(f"hawkax.embeddings.{function}("):
            return line.replace("kernel='learned'", f"kernel={default!r}")
    return line


def test_every_released_name_argument_and_flag_is_still_there():
    now = list(surface.lines())
    changed = set(map(corrected, surface.PINNED.read_text().splitlines())) - set(now)
    assert [old for old in changed if not any(surface.extends(new, old) for new in now)] == []


def test_only_new_keywords_extend_a_signature():
    assert surface.extends("f(a, *, b=1, c=(1, 2), d=2)", "f(a, *, b=1, d=2)")
    for new in (
        "f(a, *, b=1)",
        "f(a, *, b=0, d=2)",
        "f(a, c=1, *, b=1, d=2)",
        "f(a, *, b=1, c, d=2)",
    ):
        assert not surface.extends(new, "f(a, *, b=1, d=2)")


def test_nothing_is_public_by_accident():
    assert set(surface.lines()) - set(surface.PINNED.read_text().splitlines()) == set()


def test_the_api_reference_is_current():
    assert surface.REFERENCE.read_text("utf-8") == surface.reference()


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_opens_and_answers_as_it_did(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    tolerance = 1e-4 if path.stem in ("iv_mlp", "iv_cnn") else 1e-7  # networks are in float32
    np.testing.assert_allclose(answers(hx.load(path)), expected, rtol=tolerance, atol=1e-10)


def test_the_files_hold_every_class_of_the_format():
    headers = ""
    for path in FOLDER.glob("format_[2-9]/*.npz"):  # each of these only adds to the last
        with np.load(path) as archive:
            headers += archive["header"].tobytes().decode()
    assert [name for name in saved._CLASSES if f'"class": "{name}"' not in headers] == []
    assert [kind for kind in hawkes_schema.KINDS if f'"kind": "{kind}"' not in headers] == []
    optional = ("detection", "link", "slots", "spacing", "straight", "unchecked", "effects")
    assert [key for key in optional if not re.search(f'"{key}": [^n]', headers)] == []


@pytest.mark.filterwarnings("ignore:this run began under other versions")
def test_a_run_resumes_from_its_released_folder(tmp_path, monkeypatch):
    shutil.copytree(FOLDER / "run_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "released_study.py").write_text("def trial(size, seed): return {'value': -1}")
    assert main(["run", "run.toml", "--output", "out", "--set", "seeds=2"]) == 0
    rows = (tmp_path / "out" / "rows.csv").read_text().split()
    assert rows[1:] == ["1,0,10,", "1,1,-1,", "2,0,20,", "2,1,-1,"]

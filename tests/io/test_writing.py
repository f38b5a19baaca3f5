import csv
import io
import os
import re
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hawkax.io.atomic import replacing
from hawkax.io.csv_text import csv_text

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs modes and nameless files")


@pytest.fixture(params=["nameless", "named", "no links"])
def system(request, monkeypatch):
    def refuse(*_, **__):
        raise OSError

    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE")
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    before = os.umask(0o022)
    yield
    os.umask(before)


@linux
@pytest.mark.parametrize("mode", [0o600, 0o640, None])
def test_a_file_is_never_more_public_than_it_was(tmp_path, system, mode):
    if mode:
        (tmp_path / "fit").touch(mode)
    with replacing(tmp_path / "fit") as file:
        file.write(b"new")
        assert not os.fstat(file.fileno()).st_mode & 0o777 & ~(mode or 0o644)
    assert [(p.read_bytes(), p.stat().st_mode & 0o777) for p in tmp_path.iterdir()] == [
        (b"new", mode or 0o644)
    ]


@linux
def test_a_killed_save_leaves_only_the_old_file(tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except OSError:
        pytest.skip("this file system has no nameless files")
    (tmp_path / "fit").write_text("old")
    script = """
import os, sys
from hawkax.io.atomic import replacing
with replacing(sys.argv[1]) as file:
    file.write(b"new")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.call([sys.executable, "-c", script, tmp_path / "fit"]) == -9
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@settings(max_examples=300)
@given(st.lists(st.text('a=+-@;,\t\r\n" ', max_size=5).map(lambda t: t + "f(1)"), min_size=1))
def test_no_cell_is_a_formula_whatever_separates_them(row):
    text = csv_text([row])
    for separator in ",;\t":
        cells = [c for line in csv.reader(io.StringIO(text, ""), delimiter=separator) for c in line]
        assert [cell for cell in cells if re.match(r" *[=+\-@]", cell)] == []
    assert [cell.replace("'", "") for cell in next(csv.reader(io.StringIO(text, "")))] == row


def test_signs_and_numbers_are_left_alone():
    assert csv_text([["-", "+", "-1.5e3", -2, "a-b", "-a"]]) == "-,+,-1.5e3,-2,a-b,'-a\n"
    assert csv_text([["x\r=1+1", "a;=1+1"]]) == "\"x\r'=1+1\",a;'=1+1\n"

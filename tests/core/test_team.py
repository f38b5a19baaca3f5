"""Real processes on loopback and several host devices, against the fit of one plain process."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import hawkax as hx
from experiments.sharding import on_loopback
from tests import sharded_cases as cases

CASES = [
    cases.long_record,
    cases.instruments,
    cases.rounded,
    cases.duplicated,
    cases.one_process_has_no_events,
    cases.cascades,
    cases.whole_record_with_types,
    cases.instruments_whole,
    cases.refractory,
]


@pytest.fixture(scope="module")
def plain():
    return cases.run(CASES, sharded=False)


@pytest.fixture(scope="module")
def two_processes():
    """Three devices each, which do not divide a block of rows evenly."""
    return on_loopback(cases.everything, 2, 3, CASES)


@pytest.mark.parametrize("k", range(len(CASES)), ids=[case.__name__ for case in CASES])
@pytest.mark.slow
def test_two_processes_give_the_posterior_of_one(two_processes, plain, k):
    first, second = (found[0][k] for found in two_processes)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, plain[k], rtol=1e-6)


@pytest.mark.slow
def test_four_devices_give_the_posterior_of_one(plain):
    for found, wanted in zip(on_loopback(cases.run, 1, 4, CASES[:2])[0], plain, strict=False):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.slow
def test_what_one_process_refuses_every_process_refuses(two_processes):
    first, second = (found[1] for found in two_processes)
    assert "differ in their options" in first[0] == second[0]
    assert "process 1 refused" in first[1]
    assert "tied" in second[1]
    assert "types needs the whole record" in first[2] == second[2]


@pytest.mark.slow
def test_order_statistics_across_processes_are_exact(two_processes):
    assert two_processes[0][2] == [*np.sort(cases.NUMBERS), np.median(cases.NUMBERS)]


_LOSES_A_PROCESS = """
import os, sys, jax, numpy as np
from hawkax.core.team import Team
jax.config.update("jax_platforms", "cpu")
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
processes = Team.of(jax.devices()).processes
processes.sum(np.ones(3))
if rank:
    os._exit(9)
processes.sum(np.ones(3))
"""


@pytest.mark.slow
def test_a_process_that_dies_gives_the_other_a_clear_error_and_no_abort():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        command = [sys.executable, "-c", _LOSES_A_PROCESS, f"127.0.0.1:{probe.getsockname()[1]}"]
    with subprocess.Popen([*command, "1"]):
        left = subprocess.run([*command, "0"], capture_output=True, text=True)
    assert left.returncode == 1
    assert "ConnectionError: process 0 lost touch" in left.stderr


def test_devices_are_checked_and_never_ignored():
    events, column, devices = hx.Events(np.arange(30.0) ** 2), np.arange(30.0), jax.devices()
    for wrong, message in [(4, "JAX devices"), ([], "JAX devices"), (devices * 2, "twice")]:
        with pytest.raises(hx.InputError, match=message):
            hx.hawkes.fit(events, devices=wrong)
    with pytest.raises(hx.InputError, match="'gibbs' cannot use devices"):
        hx.hawkes.fit(events, method="gibbs", devices=devices)
    for options in ({"method": "2sls"}, {"selection": "leave_out"}):
        with pytest.raises(hx.InputError, match="devices needs method 'nystrom'"):
            hx.iv.fit(column, column, column, devices=devices, **options)

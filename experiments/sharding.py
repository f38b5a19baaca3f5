"""One fit on several devices or processes: its distance from the plain fit, and what it sends."""

import functools
import multiprocessing
import os
import queue
import socket
import traceback
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import hawkax as hx
from experiments import iv_designs, synthetic, timing
from hawkax.core.processes import Processes

_SEQUENCES = 8


def on_loopback(function: Callable[..., Any], processes: int, devices: int, *given: Any) -> list:
    """What `function` returns in each of some new processes, joined by `jax.distributed`."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    context = multiprocessing.get_context("spawn")
    replies, work = context.Queue(), functools.partial(function, *given)
    found: dict[int, Any] = {}
    members = [
        context.Process(target=_join, args=(work, address, processes, rank, devices, replies))
        for rank in range(processes)
    ]
    for member in members:
        member.start()
    try:
        while len(found) < processes:
            try:
                found.update(replies.get(timeout=0.5))
            except queue.Empty:
                if any(member.exitcode for member in members):
                    raise RuntimeError("a process failed; its traceback is on stderr") from None
    finally:
        # The first coordinates, so it goes last. JAX catches a gentler signal, and waits.
        for member in reversed(members):
            member.kill()
            member.join()
    return [found[rank] for rank in range(processes)]


def trial(*, family: str, rows: int, layout: list[int], seed: int) -> dict[str, Any]:
    """`layout` is the number of processes, and of devices in each."""
    found = on_loopback(_measure, *layout, family, rows, seed)[0]
    fit, report = _problem(family, rows, seed, 0, 1)
    plain, sharded = report(fit()), found.pop("report")
    return found | {"difference": np.abs(sharded - plain).max() / np.abs(plain).max()}


def _join(work: Any, address: str, processes: int, rank: int, devices: int, replies: Any) -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    try:
        if processes > 1:
            jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
        replies.put({rank: work()})
    except Exception:
        traceback.print_exc()
        os._exit(1)  # an orderly exit would wait for the others, which are waiting for this one


def _problem(family: str, rows: int, seed: int, rank: int, count: int) -> tuple[Any, Any]:
    """The fit of one process's part, and the function that lists a fit's means and intervals."""
    if family == "iv":
        data = iv_designs.low_dimensional("sin", rows, np.random.RandomState(seed))[:3]
        own, grid = [np.array_split(a, count)[rank] for a in data], np.linspace(-3, 3, 50)
        return lambda **o: hx.iv.fit(*own, **o), lambda fit: np.array(fit.interval(grid))
    numbers = np.array_split(np.arange(_SEQUENCES), count)[rank].tolist()
    parts = [synthetic.record("cos", rows / _SEQUENCES, _SEQUENCES * seed + k) for k in numbers]
    events = hx.Events([part.times for part in parts], start=0, end=parts[0].end)

    def report(fit: hx.hawkes.Fit) -> np.ndarray:
        estimates = fit.background, fit.branching_ratio, fit.kernel(np.linspace(0, 1, 50))
        return np.hstack([value for e in estimates for value in (e.mean, *e.interval())])

    return lambda **options: hx.hawkes.fit(events, **options), report


def _measure(family: str, rows: int, seed: int) -> dict[str, Any]:
    fit, report = _problem(family, rows, seed, jax.process_index(), jax.process_count())
    times = timing.first_and_repeat(lambda: fit(devices=jax.devices()), 2)
    spy = mock.patch.object(Processes, "_exchange", autospec=True, side_effect=Processes._exchange)
    with spy as exchange:
        found = fit(devices=jax.devices())
    sent = [call.args[1].nbytes for call in exchange.call_args_list]
    commonest = max(set(sent), key=lambda size: (size > 1000) * sent.count(size), default=0)
    return times | {
        "gigabytes": timing.peak_gigabytes(),
        "exchanges": len(sent),
        "total_bytes": sum(sent),
        "steps": sent.count(commonest),
        "bytes_a_step": commonest,
        "report": report(found),
    }

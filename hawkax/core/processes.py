"""What the processes of one fit tell each other: small sums, and a few sampled rows.

Every method is a collective call, which all processes must make in the same order. A process on
its own gets the plain NumPy answer. "The whole" of an array is every process's part, in order.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, PyTree

from hawkax.core.errors import InputError
from hawkax.core.precision import in_float64

_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Processes:
    """A mesh with one device of each process, and this process's place in it."""

    mesh: Mesh | None = None
    rank: int = 0

    @property
    def count(self) -> int:
        """How many there are."""
        return 1 if self.mesh is None else self.mesh.size

    def sum(self, tree: PyTree) -> PyTree:
        """Each array of `tree`, summed over the processes."""
        if self.mesh is None:
            return tree
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
        total = self._exchange(np.concatenate([np.ravel(a) for a in leaves], dtype=float), True)
        parts = np.split(total, np.cumsum([a.size for a in leaves])[:-1])
        shaped = (
            p.reshape(a.shape).astype(a.dtype)[()] for p, a in zip(parts, leaves, strict=True)
        )
        return jax.tree.unflatten(structure, shaped)

    def gather(self, value: Any) -> np.ndarray:
        """Every process's value, along a new first axis."""
        value = np.asarray(value)
        return value[None] if self.mesh is None else self._exchange(value, False)

    def max(self, values: Float[np.ndarray, "n ..."]) -> Any:
        """The greatest of the whole, along the first axis; -inf if it is empty."""
        return self.gather(values.max(axis=0, initial=-np.inf)).max(axis=0)

    def min(self, values: Float[np.ndarray, "n ..."]) -> Any:
        """The least of the whole, along the first axis; inf if it is empty."""
        return self.gather(values.min(axis=0, initial=np.inf)).min(axis=0)

    def mean(self, values: np.ndarray) -> Any:
        """The mean of the whole, along the first axis."""
        total, count = self.sum((values.sum(axis=0), len(values)))
        return total / count

    def span(self, count: int) -> tuple[int, int]:
        """Where this process's `count` rows begin in the whole, and the length of the whole."""
        counts = self.gather(count)
        return int(counts[: self.rank].sum()), int(counts.sum())

    def share(self, count: int) -> slice:
        """This process's even share of `count` rows that all of them hold. Nothing is exchanged."""
        return slice(count * self.rank // self.count, count * (self.rank + 1) // self.count)

    def take(self, values: np.ndarray, rows: Int[np.ndarray, " k"]) -> np.ndarray:
        """These rows of the whole."""
        if self.mesh is None:
            return values[rows]
        rows = rows - self.span(len(values))[0]
        here = (rows >= 0) & (rows < len(values))
        taken = np.zeros((len(rows), *values.shape[1:]), values.dtype)
        taken[here] = values[rows[here]]
        return self.sum(taken)

    def smallest(self, values: Float[np.ndarray, " n"], position: int) -> float:
        """The entry that sorting the whole would put at `position`, found a bit at a time."""
        if self.mesh is None:
            return float(np.partition(values, position)[position])
        bits = np.ascontiguousarray(values, float).view(np.uint64)
        # Flipping the sign bit, or every bit of a negative number, orders floats as integers.
        keys, found = np.sort(np.where(bits >= _SIGN, ~bits, bits | _SIGN)), np.uint64(0)
        for bit in range(63, -1, -1):
            trial = found | np.uint64(1 << bit)
            if self.sum(np.searchsorted(keys, trial)) <= position:
                found = trial
        return float((found ^ _SIGN if found >= _SIGN else ~found).view(float))

    def median(self, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
        """The median of each column of the whole."""
        if self.mesh is None:
            return np.median(values, axis=0)
        count = self.sum(len(values))
        middle = sorted({(count - 1) // 2, count // 2})
        return np.array([np.mean([self.smallest(v, k) for k in middle]) for v in values.T])

    def distinct(self, tree: PyTree) -> int:
        """How many different values of `tree` the processes hold, by a digest of its leaves."""
        if self.mesh is None:
            return 1
        digest = hashlib.blake2b(digest_size=8)
        for path, leaf in jax.tree.leaves_with_path(tree):
            is_array = isinstance(leaf, np.ndarray | jax.Array)
            digest.update(jax.tree_util.keystr(path).encode())
            digest.update(np.asarray(leaf).tobytes() if is_array else repr(leaf).encode())
        return len(np.unique(self.gather(np.frombuffer(digest.digest(), np.int64))))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For checks that exchange nothing: if one process refuses, all do, and none waits."""
        try:
            yield
        except Exception:
            self.gather(1)
            raise
        if (refused := np.flatnonzero(self.gather(0))).size:
            raise InputError(f"process {refused[0]} refused its input; see its own message")

    @in_float64
    def _exchange(self, value: np.ndarray, add: bool) -> np.ndarray:
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        stacked = jax.make_array_from_process_local_data(sharding, value[None])
        try:
            return np.array(_collective(self.mesh, add)(stacked).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            atexit.register(_exit_at_once)
            raise ConnectionError(
                f"process {self.rank} lost touch with another of the {self.count} that share this "
                "fit, which has probably died; start them all again"
            ) from error


ALONE = Processes()


def _exit_at_once() -> None:
    """At its own exit JAX would wait minutes for the lost process, and then abort this one."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1)


@functools.cache
def _collective(mesh: Mesh, add: bool) -> Any:
    """An all-reduce or an all-gather: XLA inserts it, to give every process the output."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(lambda parts: parts.sum(axis=0) if add else parts, out_shardings=everywhere)

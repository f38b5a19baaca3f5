"""Working on a block of rows at a time, to bound memory and to share compiled code."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkax.core.team import SOLO, Team


def padded_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers for a slightly longer array, and which are real, so that sizes share code.

    The length is a multiple of 32, and of a sixteenth of the power of two below it.
    """
    rows = np.arange(count + -count % max(32, 2 ** (count.bit_length() - 5)))
    return np.minimum(rows, count - 1), rows < count


def map_rows(function: Callable[..., Any], *arrays: Array, rows: int) -> Any:
    """Apply a row-wise `function` a block at a time, under `jit`. A gradient recomputes blocks."""
    count = len(arrays[0])
    if count <= rows:
        return function(*arrays)
    order = jnp.minimum(jnp.arange(count + -count % rows), count - 1).reshape(-1, rows)
    found = jax.lax.map(jax.checkpoint(lambda block: function(*block)), [a[order] for a in arrays])
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)


def in_blocks(
    function: Callable[..., Any], *arrays: np.ndarray, rows: int = 1024, team: Team = SOLO
) -> Any:
    """Apply a row-wise jitted `function` in blocks, and gather its outputs in NumPy.

    Blocks are padded to one of two lengths, so that a new number of rows compiles nothing.
    """
    count = len(arrays[0])
    rows = team.width * (rows if count > 64 else min(rows, 64))
    blocks = (np.minimum(np.arange(k, k + rows), count - 1) for k in range(0, count, rows))
    parts = [team.on_each(function, *(a[block] for a in arrays)) for block in blocks]
    return jax.tree.map(lambda *p: np.concatenate([*itertools.chain(*p)])[:count], *parts)


def sum_blocks(
    function: Callable[..., Any], *arrays: np.ndarray, rows: int = 1024, team: Team = SOLO
) -> Any:
    """The sum of a jitted `function` over this process's rows. A row of zeros must add nothing."""
    total, rows = 0, rows * team.width
    for start in range(0, len(arrays[0]), rows):
        block = [array[start : start + rows] for array in arrays]
        if short := rows - len(block[0]):
            block = [np.concatenate([a, np.zeros((short, *a.shape[1:]), a.dtype)]) for a in block]
        total = total + team.on_each(function, *block).sum(axis=0)
    return total

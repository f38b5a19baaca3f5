"""The PC search for a causal graph (Spirtes, Glymour and Scheines, 2000), on kernel tests."""

import functools
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics, Progress, silent
from hawkax.core.errors import InputError
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import line
from hawkax.core.tabular import Scaling
from hawkax.embeddings.arrangements import warn_if_series
from hawkax.embeddings.choices import choose
from hawkax.embeddings.conditional import METHODS, as_numbers, covariance_test, residuals, side
from hawkax.embeddings.permutation import hsic_test

Adjacency = Bool[np.ndarray, "k k"]
Given = tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A class of causal graphs. `adjacency[i, j]` alone is i -> j; with [j, i] it is i -- j."""

    names: list[str]
    adjacency: Adjacency
    diagnostics: Diagnostics

    @property
    def edges(self) -> list[tuple[str, str, str]]:
        """Each edge as (name, "->" or "--", name)."""
        both = self.adjacency & self.adjacency.T
        pairs = np.argwhere(self.adjacency & ~np.tril(both))
        return [(self.names[i], "--" if both[i, j] else "->", self.names[j]) for i, j in pairs]

    def summary(self) -> str:
        """The edges as text."""
        title = f"Causal graph: {len(self.names)} variables, {self.diagnostics.steps} tests"
        return "\n".join([title, "", *(line("edge", " ".join(edge)) for edge in self.edges)])

    def __repr__(self) -> str:
        return f"<Causal graph: {len(self.names)} variables, {len(self.edges)} edges>"


@in_float64
def pc_search(
    data: Any,
    *,
    significance: float = 0.05,
    max_given: int = 3,
    time: Any = None,
    groups: Any = None,
    method: str = "covariance",
    kernel: str | None = None,
    permutations: int = 500,
    seed: int = 0,
    progress: Progress | None = None,
) -> Graph:
    """Find the graphs that fit the columns' conditional independences, if none is confounded.

    Args:
        significance: an edge goes when a test's p-value is above this.
        max_given: the most variables to condition on at once.
        time, groups, method: as for `conditional_test`.
        kernel: "learned" or "median". By default the first for "residuals", and else the second.
    """
    scaling, values = Scaling.learn("data", data)
    additive, seed = validate.choice("method", method, METHODS) == "residuals", validate.seed(seed)
    kernel = kernel or ("learned" if additive else "median")
    validate.choice("kernel", kernel, ("learned", "median"))
    if not 1 / (validate.integer("permutations", permutations) + 1) < significance < 1:
        raise InputError(
            f"significance must be below 1 and above 1 / (permutations + 1), not {significance}"
        )
    p_values, rows = [], {"time": time, "groups": groups}
    if time is not None and groups is None:
        values = Scaling.learn("data", residuals(values, as_numbers(time, len(values))))[1]
    elif groups is None:
        warn_if_series(*np.split(values, values.shape[1], axis=1), needs=lambda own: sum(own) > 1)

    @functools.cache
    def part(column: int, given: Given) -> Any:
        if not additive:
            return side(values[:, [column]], values[:, given], kernel, seed)
        left = residuals(values[:, column], values[:, given]) if given else values[:, [column]]
        return left, choose(kernel, left, seed).kernels[0]

    @functools.cache
    def independent(i: int, j: int, given: Given) -> bool:
        with one_blas_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "neighbouring rows")  # said once already
            x, y = part(i, given), part(j, given)
            found = (
                hsic_test(
                    x[0], y[0], kernel=(x[1], y[1]), permutations=permutations, seed=seed, **rows
                )
                if additive
                else covariance_test(x, y, values[:, given], permutations, seed, **rows)
            )
        p_values.append(found.p_value)
        (progress or silent)(f"test {len(p_values)}, given {len(given)} others")
        return p_values[-1] > significance

    found = search(values.shape[1], independent, validate.integer("max_given", max_given, least=0))
    return Graph(
        scaling.names("x"), found, Diagnostics(True, len(p_values), "p-value", np.array(p_values))
    )


def search(count: int, independent: Callable[[int, int, Given], bool], max_given: int) -> Adjacency:
    """The order-independent skeleton, its colliders, and what follows by Meek's (1995) rules."""
    linked, separators = ~np.eye(count, dtype=bool), {}
    for size in range(max_given + 1):
        before = linked.copy()
        for i, j in np.argwhere(before).tolist():
            others = [k for k in np.flatnonzero(before[i]).tolist() if k != j]
            for given in itertools.combinations(others, size):
                if linked[i, j] and independent(min(i, j), max(i, j), given):
                    linked[i, j] = linked[j, i] = False
                    separators[i, j] = separators[j, i] = given
    heads = np.zeros_like(linked)
    for (i, j), given in separators.items():
        heads[i] |= linked[i] & linked[j] & ~np.isin(np.arange(count), given)
    disputed = heads & heads.T  # tests that contradict each other leave the edge undirected
    graph = linked & ~(heads.T & ~disputed)
    while (edge := _forced(graph, linked, disputed)) is not None:
        graph[edge[::-1]] = False
    return graph


def _forced(graph: Adjacency, linked: Adjacency, disputed: Adjacency) -> tuple[int, int] | None:
    """An undirected a -- b that must be a -> b, lest it make a new collider or a cycle."""
    arrows, plain = graph & ~graph.T, graph & graph.T
    for a, b in np.argwhere(plain & ~disputed).tolist():
        between = np.flatnonzero(plain[a] & arrows[:, b])
        unlinked = any(not linked[pair] for pair in itertools.combinations(between, 2))
        if unlinked or np.any(arrows[:, a] & ~linked[b]) or np.any(arrows[a] & arrows[:, b]):
            return a, b
    return None

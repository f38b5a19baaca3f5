"""What a term is, and what a search needs to know of the priors on offer for it."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hawkax.core.errors import InputError
from hawkax.hawkes.terms.run import Offspring, Run

_GRID = 4097


class Term(eqx.Module):
    """Some columns of the design. A term adds `rows(at) @ rates` to the intensity.

    Its rates are the squares of `factor() @ w`, for standard normal weights w. A subclass defines
    those two methods and `integral`, and its arrays are hyperparameters. `at.times` holds the
    times at which it is asked. A term that reads past events is a subclass of `Trigger`.
    """

    # The fields that place the columns, and are never learned; and those that only shape the prior.
    _structure: ClassVar[tuple[str, ...]] = ("nodes",)
    _of_prior: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def rows(self, at: Any) -> Float[ArrayLike, "n k"]:
        """Each column's value at each time. None may be negative."""

    @abc.abstractmethod
    def integral(self, at: Any) -> Float[ArrayLike, "n k"]:
        """An antiderivative of `rows` in time."""

    @abc.abstractmethod
    def factor(self) -> Float[ArrayLike, "k q"]:
        """The prior: a square root of the covariance of the rates' roots."""

    @property
    def size(self) -> int:
        """The number of columns."""
        return np.shape(self.factor())[0]

    @property
    def _held(self) -> float:
        """The prior mean of the roots. With a factor of zeros, it makes the rates known."""
        return 0.0

    def _ceiling(self, rates: Float[Array, "types k"], start: Array, end: Array) -> Array:
        """For each type, a bound on what a term of time alone adds between two times.

        It is a tenth above the greatest value on a fine grid.
        """
        rows = self.rows(Instants(jnp.linspace(start, end, _GRID)))
        return 1.1 * jnp.max(jnp.maximum(rates, 0) @ jnp.transpose(rows), axis=1)

    @property
    def _fading(self) -> float:
        """How fast the rows die away while nothing happens."""
        return 0.0

    def _fill(self, at: Any, rows: Float[np.ndarray, "height p"], column: int) -> None:
        """Write `rows(at)` into a design, from this column on."""
        rows[: len(at), column : column + self.size] = self.rows(at)

    def _exposure(self, history: Any) -> Float[np.ndarray, " k"]:
        """The integral of each column over all that was watched and recorded."""
        return history.total(self.integral, self)

    def _draw(self, rates: Float[np.ndarray, "paths types k"], run: Run) -> Offspring:
        """The events that the term makes in a run, but for their descendants.

        A term that depends on time alone needs only its integral, which is inverted by bisection.
        """
        generations = []
        for sequence, clock in enumerate(run.clocks):

            def total(times: np.ndarray, clock: float = clock) -> np.ndarray:
                return np.asarray(self.integral(Instants(clock + times)), float)

            ends = total(np.array([0, run.length]))
            gains = run.backgrounds(rates, sequence)[..., None]
            paths, types, column = run.scatter(gains * rates * np.maximum(ends[1] - ends[0], 0))
            wanted, times = run.rng.uniform(*ends[:, column]), np.zeros(len(paths))
            for step in run.length / 2 ** np.arange(1.0, 45):
                times += step * (total(times + step)[np.arange(len(times)), column] < wanted)
            generations.append(Offspring(paths, times, types, sequences=0 * paths + sequence))
        return Offspring.join(generations)


class Instants:
    """Times on a fit's clock, with no history: all that a background needs."""

    places = None

    def __init__(self, times: Float[Any, " n"], sequences: Any = 0) -> None:
        self.times = self.elapsed = times
        self.sequences = sequences


def require_time_alone(term: Term) -> None:
    """Raise if a term that is not a kernel reads past events, which no simulation could follow."""
    try:
        term.rows(Instants(np.zeros(1)))
    except AttributeError as error:
        if not isinstance(error.obj, Instants):
            raise
        raise InputError(
            f"{type(term).__name__} reads more than the time, so it can be scored and inferred but "
            "not simulated or fitted; make it a subclass of Trigger"
        ) from None


class Setting(dict[str, int]):
    """A point of the lattice of priors: an index on each axis."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def moved(self, **changes: int) -> "Setting":
        """The setting with some indices changed."""
        return Setting(self | changes)


class Family:
    """Terms that share a prior, and the priors on offer. This base offers a term's own.

    A prior is for events of all types together. Each type gets its share of the variance.

    Attributes:
        axes: the indices that each hyperparameter may take.
        longest_lag: the longest triggering that can be told from these terms.
    """

    terms: Sequence[Term]
    longest_lag = np.inf

    def __init__(self, term: Term) -> None:
        self.terms = [term]

    @property
    def axes(self) -> dict[str, range]:
        """None, by default."""
        return {}

    def signed(self) -> "Family":
        """The family for a fit with a softplus link."""
        return self

    def starts(self) -> list[dict[str, int]]:
        """Settings from which to begin a search."""
        return [{}]

    def redraw(self, chances: Callable[[], Float[np.ndarray, " events"]]) -> None:
        """Renew any terms that rest on each event's chance of being background."""

    def allows(self, setting: Setting) -> bool:
        """Whether these indices go together."""
        return True

    def with_prior(self, setting: Setting) -> Iterator[Any]:
        """The terms, each with the prior that a setting stands for. All have the same."""
        return iter(self.terms)

    def factor(self, setting: Setting) -> Float[np.ndarray, "k q"]:
        """The factor of that prior."""
        return np.asarray(next(self.with_prior(setting)).factor(), float)

    def groups(self, weights: int) -> Float[np.ndarray, "groups q"]:
        """For each variance that a term learns, which of its weights have it."""
        return np.zeros((0, weights))

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " k"]) -> float:
        """Minus the log prior of a setting, given the rates summed over terms and types."""
        return 0.0

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        """The hyperparameters of a setting, as plain values."""
        return {}


def leading_directions(
    factor: Float[np.ndarray, "k q"], masses: Float[np.ndarray, " k"], rank: int
) -> Float[np.ndarray, "q rank"]:
    """The `rank` directions of the weights that hold most of a prior's mass."""
    return np.linalg.svd(factor * np.sqrt(masses)[:, None])[2][:rank].T

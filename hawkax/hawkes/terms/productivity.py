"""How an event's mark changes the number of its children."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import in_chunks, namespace
from hawkax.hawkes.rows.points import CHUNK

LEVELS = 1024  # steps between the least mark and the greatest, in the marks that a fit keeps


class TypicalMarks(NamedTuple):
    """Some values of the mark, and the share of the events that has each."""

    values: Float[Any, " m"]
    shares: Float[Any, " m"]

    @classmethod
    def of(cls, pool: Any) -> "TypicalMarks":
        """From equally likely marks. With none, the typical mark is 0."""
        if pool is None:
            return cls(np.zeros(1), np.ones(1))
        values, counts = np.unique_counts(pool) if namespace(pool) is np else (pool, 1)
        return cls(values, counts / len(pool) * np.ones(len(values)))

    def padded(self) -> "TypicalMarks":
        """At one length for every fit, so that they share a compiled program."""
        more = 0, max(LEVELS + 1 - len(self.values), 0)
        return TypicalMarks(np.pad(self.values, more, "edge"), np.pad(self.shares, more))


def on_scale(marks: Any, unit: float | None) -> Any:
    """Marks as they count: log(1 + mark / unit) if there is a unit, and otherwise as they are."""
    if unit is None or marks is None:
        return marks
    xp = namespace(marks)
    return xp.log1p(xp.maximum(marks, 0) / unit)


def productivity(strength: Any, marks: Any, typical: TypicalMarks, draws: Any = None) -> Any:
    """exp(strength * mark), over its mean at the typical marks. It is 1 for a missing mark."""
    return relative_to(log_mean(strength, typical), strength, marks, draws)


def log_mean(strength: Any, typical: TypicalMarks) -> Any:
    """The log of the mean of exp(strength * mark), for each strength."""
    xp = namespace(strength, typical.values)
    strength = xp.asarray(strength)
    values, shares = (xp.broadcast_to(a, (*strength.shape, len(a))) for a in typical)
    top = (logs := strength[..., None] * values).max(axis=-1)
    return top + xp.log((xp.exp(logs - top[..., None]) * shares).sum(axis=-1))


def relative_to(level: Any, strength: Any, marks: Any, draws: Any = None) -> Any:
    """exp(strength * mark - level), for every strength, or else for each mark's own draw."""
    xp = namespace(level, strength, marks)
    strength, known = xp.asarray(strength), ~xp.isnan(marks)
    marks = xp.where(known, marks, 0)
    if draws is not None and strength.ndim:
        return xp.exp(xp.minimum(strength[draws] * marks - level[draws], 20) * known)
    return xp.exp(xp.minimum(strength[..., None] * marks - level[..., None], 20) * known)


def productivity_slopes(
    strength: float, marks: Float[np.ndarray, " n"], typical: TypicalMarks
) -> Float[np.ndarray, " n"]:
    """The derivative of each event's productivity in the strength."""
    shared = np.float64(strength), typical.padded()
    return in_chunks(_slopes, CHUNK, shared, marks) if len(marks) else np.zeros(0)


def _slopes(shared: tuple[Any, TypicalMarks], marks: Any) -> Any:
    return jax.jacfwd(productivity)(shared[0], marks, shared[1])

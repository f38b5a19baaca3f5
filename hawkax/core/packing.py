"""A pytree of small arrays as one vector, since each array costs time to hand to a device."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from hawkax.core.compiling import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The leaves end to end, in their common floating type, and what it takes to part them."""

    values: Float[Any, " n"]
    structure: Any = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """On the host if the leaves all are."""
        leaves, structure = jax.tree.flatten(tree)
        xp = namespace(*leaves)
        arrays = [xp.asarray(leaf) for leaf in leaves]
        values = xp.concatenate([own.ravel() for own in arrays])
        return cls(values, structure, tuple(own.shape for own in arrays))

    def on_host(self) -> "Packed":
        """With the values in NumPy."""
        return Packed(np.asarray(self.values), self.structure, self.shapes)

    def unpacked(self) -> PyTree:
        """The tree again."""
        values, leaves, start = self.values, [], 0
        for shape in self.shapes:
            leaves.append(values[start : (start := start + math.prod(shape))].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)

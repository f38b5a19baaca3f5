"""Two small networks of plain arrays, which a saved fit can hold."""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


class MLP(eqx.Module):
    """Dense layers with leaky ReLU between them, from one row to one number."""

    weights: list[Array]
    biases: list[Array]

    @classmethod
    def create(cls, inputs: int, key: PRNGKeyArray, *, widths: Sequence[int] = (100, 100)) -> "MLP":
        """A new network in float32, with hidden layers of these widths."""
        shapes = [(after, before) for before, after in itertools.pairwise([inputs, *widths, 1])]
        return cls(*_initial(shapes, key))

    def __call__(self, row: Float[Array, "..."]) -> Float[Array, ""]:
        return self._output(self._hidden(row))

    def _hidden(self, row: Float[Array, "..."]) -> Float[Array, " units"]:
        hidden = row.ravel()
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            hidden = jax.nn.leaky_relu(weight @ hidden + bias)
        return hidden

    def _output(self, hidden: Float[Array, " units"]) -> Float[Array, ""]:
        return (self.weights[-1] @ hidden + self.biases[-1])[0]


class CNN(eqx.Module):
    """5 x 5 convolutions of stride 2, then an MLP. An image is ([channels,] height, width)."""

    filters: list[Array]
    biases: list[Array]
    head: MLP

    @classmethod
    def create(
        cls, shape: Sequence[int], key: PRNGKeyArray, *, channels: Sequence[int] = (16, 32)
    ) -> "CNN":
        """A new network in float32, for images of this shape."""
        depths, (first, second) = [math.prod(shape[:-2]), *channels], jax.random.split(key)
        filters = _initial([(b, a, 5, 5) for a, b in itertools.pairwise(depths)], first)
        area = math.prod(math.ceil(side / 2 ** len(channels)) for side in shape[-2:])
        return cls(*filters, MLP.create(depths[-1] * area, second, widths=(64,)))

    def __call__(self, image: Float[Array, "... height width"]) -> Float[Array, ""]:
        return self.head._output(self._hidden(image))

    def _hidden(self, image: Float[Array, "... height width"]) -> Float[Array, " units"]:
        hidden = image.reshape(1, -1, *image.shape[-2:])
        for weight, bias in zip(self.filters, self.biases, strict=True):
            hidden = jax.lax.conv(hidden, weight, (2, 2), "SAME") + bias[None, :, None, None]
            hidden = jax.nn.leaky_relu(hidden)
        return self.head._hidden(hidden)


def _initial(
    shapes: Sequence[tuple[int, ...]], key: PRNGKeyArray
) -> tuple[list[Array], list[Array]]:
    keys, weights, biases = jax.random.split(key, (len(shapes), 2)), [], []
    for shape, pair in zip(shapes, keys, strict=True):
        bound = math.prod(shape[1:]) ** -0.5
        weights.append(jax.random.uniform(pair[0], shape, jnp.float32, -bound, bound))
        biases.append(jax.random.uniform(pair[1], shape[:1], jnp.float32, -bound, bound))
    return weights, biases

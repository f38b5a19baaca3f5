"""A Hawkes process with known coefficients, as a pytree that scores and samples."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hawkax.core.constraints import hyperparameter, unwrapped
from hawkax.core.errors import InputError
from hawkax.core.precision import exact_products
from hawkax.hawkes.model import sampling
from hawkax.hawkes.model.design import Design, checked, design, rows_at
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.rows.traced import flattened


class Process(eqx.Module):
    """A model with its coefficients. Its methods work under `jit`, `vmap` and `grad`.

    Attributes:
        rates: every term's coefficients, end to end, by [type, column]; or one row for one type.
            Under the identity link, a `Constant`'s is the background rate and a `Trigger`'s are
            the kernel at its nodes.
        marks: for sampling, equally likely marks, by [type, mark]. By default each kernel's
            `typical_marks`.
    """

    model: Model
    rates: Any = eqx.field(converter=hyperparameter)
    marks: Any = eqx.field(default=None, converter=hyperparameter, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"expected a hawkes.Model, not {type(self.model).__name__}")
        model, shape = unwrapped(self.model), np.shape(unwrapped(self.rates))
        if (1, *shape)[-2:] != (wanted := (model.types, sum(model._sizes))) or len(shape) > 2:
            raise InputError(
                f"rates has shape {shape}, but the model's types and columns are {wanted}"
            )

    def log_likelihood(self, batch: PaddedEvents) -> Float[Array, "*sequences"]:
        """For each sequence, the log intensities at its events less the intensity's integral.

        For counts it is their log probability. With no background, a first event is not scored.
        """
        model = checked(self.model, batch)
        found = _log_likelihood(model, self._rates, design(model, batch, is_scored=True))
        return found.reshape(np.shape(batch.times)[:-1])

    @exact_products
    def intensity(
        self,
        batch: PaddedEvents,
        times: Float[ArrayLike, "*#sequences m"],
        *,
        target: int | None = None,
    ) -> Float[Array, "*sequences m"]:
        """The rate at each time in each sequence, given the events strictly before it.

        It is the total over any region, and over the types unless `target` is the position of one.
        """
        model, (batch, leading) = checked(self.model, batch), flattened(batch)
        if target is not None and target not in range(model.types):
            raise InputError(f"target is a position among {model.types} types, not {target!r}")
        times = jnp.asarray(times, float)
        each = jnp.broadcast_to(times, (*leading, *times.shape[-1:])).reshape(len(batch.mask), -1)  # type: ignore[arg-type]
        rates = model.link(jnp.sum(rows_at(model, batch, each) * self._rates[None, None], axis=-1))
        found = rates.sum(axis=-1) if target is None else rates[..., target]
        return found.reshape(leading + times.shape[-1:])

    def sample(
        self,
        key: PRNGKeyArray,
        end: Float[ArrayLike, ""],
        size: int = 256,
        history: PaddedEvents | None = None,
    ) -> PaddedEvents:
        """Draw the events from time 0 until `end`, or from the end of each sequence of a history.

        The result has the new events alone, as times even if the history is in bins. Its
        `truncated` is set if there were more than `size`. A draw has no gradient in the process;
        for that, weight it by the gradient of `log_likelihood`.
        """
        return sampling.sample(self.model, self._rates, self.marks, key, end, size, history)

    @property
    def _rates(self) -> Float[Array, "types p"]:
        return jnp.atleast_2d(jnp.asarray(unwrapped(self.rates), float))


@eqx.filter_jit
@exact_products
def _log_likelihood(model: Model, rates: Array, data: Design) -> Float[Array, " sequences"]:
    def of_type(target: Array) -> Array:
        def of_sequence(own: Design) -> Array:
            rows, exposure = own.likelihood(target)
            value = rows.log_likelihood(model._link_of(target), rates[target])
            return value - exposure @ rates[target]

        return jax.vmap(of_sequence)(data)

    return jax.lax.map(of_type, jnp.arange(model.types)).sum(axis=0) + data.constant

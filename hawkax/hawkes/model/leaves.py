"""What each array of a model does, which says whether it is learned and how."""

import enum
from typing import Any

import jax
from jaxtyping import PyTree

from hawkax.core.constraints import is_wrapped
from hawkax.hawkes.model.model import Model, Observation
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.trigger import Trigger
from hawkax.kernels import Kernel


class Role(enum.Enum):
    """The part that an array plays."""

    STRUCTURE = enum.auto()  # places the columns or describes the record, and is never learned
    SCALE = enum.auto()  # a positive hyperparameter of the prior or the link
    VARIANCE = enum.auto()  # one of the model's own `variances`
    PRIOR = enum.auto()  # any other that leaves the design as it is
    SHAPE = enum.auto()  # changes the design's rows


def roles(model: Model) -> PyTree:
    """The model with a `Role` in place of each leaf. A wrapped part counts as one leaf."""

    def role(path: Any, _: Any) -> Role:
        owner, found = model, Role.VARIANCE if path[0].name == "variances" else Role.SCALE
        for key in path:
            name = getattr(key, "name", None)
            if isinstance(owner, Observation) or name in getattr(owner, "_structure", ()):
                return Role.STRUCTURE
            if isinstance(owner, Kernel) or name in getattr(owner, "_of_prior", ()):
                return Role.SCALE
            if isinstance(owner, Term):
                found = Role.SHAPE if name == "strength" or _has_own_rows(owner) else Role.PRIOR
            if name is None and found in (Role.SHAPE, Role.PRIOR):  # within a user's container
                break
            owner = owner[key.idx] if name is None else getattr(owner, name)  # type: ignore[index]
        return found

    return jax.tree_util.tree_map_with_path(role, model, is_leaf=is_wrapped)


def by_role(model: Model, **changes: Any) -> Model:
    """The model with a function applied to the leaves of each role that is named in lower case."""

    def changed(leaf: Any, role: Role) -> Any:
        return changes.get(role.name.lower(), lambda same: same)(leaf)

    return jax.tree.map(changed, model, roles(model), is_leaf=is_wrapped)


def _has_own_rows(term: Term) -> bool:
    """Whether it is anything but a `Trigger` with, at most, a prior of its own."""
    names = "rows", "integral", "productivity"
    return any(getattr(type(term), name, None) is not getattr(Trigger, name) for name in names)

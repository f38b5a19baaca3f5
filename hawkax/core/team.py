"""The devices that share one fit. Rows are sharded among them, and each sums its own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from hawkax.core.errors import InputError
from hawkax.core.processes import ALONE, Processes

_AXIS = "rows"


@dataclass(frozen=True)
class Team:
    """This process's devices, or else JAX's default one; and the processes that have the others.

    Attributes:
        apart: whether each process was given rows of its own, and not the whole data.
    """

    mesh: Mesh | None = None
    processes: Processes = ALONE
    apart: bool = False

    @classmethod
    def of(cls, devices: Any) -> "Team":
        """The team for a fit's `devices` argument."""
        if devices is None:
            return cls()
        listed = list(devices) if isinstance(devices, Iterable) else [devices]
        if not listed or not all(isinstance(device, jax.Device) for device in listed):
            raise InputError(f"devices must be JAX devices, such as jax.devices(), not {devices!r}")
        if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
            raise InputError("devices must be of one kind, and name no device twice")
        leaders = dict(sorted({d.process_index: d for d in listed[::-1]}.items()))
        if (own := listed[0].client.process_index()) not in leaders:
            raise InputError("none of the devices is this process's; give jax.devices()")
        mesh = Mesh([device for device in listed if device.process_index == own], (_AXIS,))
        if len(leaders) == 1:
            return cls(mesh)
        return cls(
            mesh, Processes(Mesh(list(leaders.values()), (_AXIS,)), list(leaders).index(own))
        )

    def given(self, data: PyTree, settings: PyTree) -> "Team":
        """The team, once its processes have compared what they were given."""
        if self.processes.distinct(settings) > 1:
            raise InputError(
                "the processes differ in their options, or in their data's unit or columns; "
                "make the same call in each"
            )
        versions = self.processes.distinct(data)
        if 1 < versions < self.processes.count:
            raise InputError(
                "some processes hold the same data, which would count twice; give each its own "
                "part, or give all of them the whole"
            )
        return replace(self, apart=versions > 1)

    @property
    def holders(self) -> Processes:
        """The processes whose data, end to end, are the whole."""
        return self.processes if self.apart else ALONE

    @property
    def devices(self) -> list[jax.Device]:
        """This process's devices; none if it uses the default."""
        return [] if self.mesh is None else list(self.mesh.devices.flat)

    @property
    def width(self) -> int:
        """The number of this process's devices."""
        return 1 if self.mesh is None else self.mesh.size

    def shard(self, array: np.ndarray, axis: int = 0, unit: int = 1) -> Array:
        """`array` split along `axis` among this process's devices, padded to whole `unit`s each."""
        assert self.mesh is not None
        if short := -array.shape[axis] % (self.width * unit):
            array = np.pad(array, [(0, short * (k == axis)) for k in range(array.ndim)])
        return jax.device_put(array, NamedSharding(self.mesh, _along(axis)))

    def on_each(self, function: Callable[..., Any], *arrays: Any, axis: int = 0) -> Any:
        """`function` of each device's shard, in NumPy, with a new first axis for the devices.

        With a mesh, give `function` as a `jax.tree_util.Partial`, so that it compiles once.
        """
        if self.mesh is None:
            return jax.tree.map(lambda output: np.asarray(output)[None], function(*arrays))
        shards = [self.shard(a, axis) if isinstance(a, np.ndarray) else a for a in arrays]
        return jax.device_get(_sharded(function, self.mesh, axis, shards))


SOLO = Team()


def _along(axis: int) -> PartitionSpec:
    return PartitionSpec(*[None] * axis, _AXIS)


@eqx.filter_jit
def _sharded(function: Callable[..., Any], mesh: Mesh, axis: int, shards: list[Array]) -> Any:
    def stacked(*own: Array) -> Any:
        return jax.tree.map(lambda output: output[None], function(*own))

    specs: dict[str, Any] = {"in_specs": _along(axis), "out_specs": _along(0), "check_vma": False}
    return jax.shard_map(stacked, mesh=mesh, **specs)(*shards)

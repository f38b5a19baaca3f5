"""Where independent tasks run: in this process, on new local workers, or on a Dask cluster."""

import contextlib
import itertools
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

from hawkax.core import validate
from hawkax.core.diagnostics import Progress
from hawkax.core.errors import InputError

_IN_FLIGHT = 2000
_CONNECT_SECONDS = 10
# Warning filters and BLAS settings belong to a whole process, so its threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


class Lost(NamedTuple):
    """In place of the result of a task that no worker could finish."""

    error: str


@dataclass(frozen=True)
class Cluster:
    """A Dask scheduler's address, or a number of local workers. With neither, tasks run here."""

    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            raise InputError("give --scheduler for a cluster that exists, or --workers; not both")
        if self.workers is not None:
            validate.integer("--workers", self.workers)
        if not self.in_process:
            _distributed()

    @property
    def in_process(self) -> bool:
        """Whether tasks run here, one after another."""
        return self.scheduler is None and self.workers is None

    def map(
        self, function: Callable[[Any], Any], tasks: Sequence[Any], progress: Progress
    ) -> Iterator[tuple[int, Any]]:
        """Each task's position and result as it finishes. A dead worker's tasks run again."""
        if self.in_process or not tasks:
            yield from enumerate(map(function, tasks))
            return
        with self._client(len(tasks), progress) as client:
            waiting, positions = enumerate(tasks), {}
            finishing = _distributed().as_completed(loop=client.loop)

            def submit(count: int) -> None:
                for position, task in itertools.islice(waiting, count):
                    call = _Call(version("hawkax"), function, task)
                    future = client.submit(call, key=f"hawkax-{uuid.uuid4().hex}")
                    positions[future.key] = position
                    finishing.add(future)

            submit(_IN_FLIGHT)
            for future in finishing:
                yield positions.pop(future.key), _result(future)
                submit(1)

    @contextlib.contextmanager
    def _client(self, tasks: int, progress: Progress) -> Iterator[Any]:
        distributed = _distributed()
        with contextlib.ExitStack() as stack:
            # Dask logs a traceback for each fault that is also raised here, or recorded.
            log = logging.getLogger("distributed")
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
            address: Any = self.scheduler
            if self.workers is not None:
                progress("starting workers")
                address = stack.enter_context(_local_cluster(min(self.workers, tasks)))
            try:
                client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {self.scheduler}: {error}"
                ) from None
            stack.callback(client.close)
            while not client.nthreads():
                progress(f"waiting for a worker to join {self.scheduler}")
                time.sleep(0.2)
            yield client


@dataclass(frozen=True)
class _Call:
    """A task that Dask sends as it is, without looking inside for tasks of its own."""

    release: str
    function: Callable[[Any], Any]
    task: Any

    def __call__(self) -> Any:
        if (own := version("hawkax")) != self.release:
            raise InputError(f"a worker has hawkax {own}; install {self.release} there")
        return _alone(self.function, self.task)


def _alone(function: Callable[[Any], Any], task: Any) -> Any:
    with _ONE_AT_A_TIME:
        return function(task)


def _result(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:  # a worker can raise anything
        if future.cancelled():
            raise ConnectionError("the connection to the Dask scheduler was lost") from error
        return Lost(f"{type(error).__name__}: {error}")


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    """Single-threaded workers on loopback, which may start processes of their own."""
    import dask

    with (
        dask.config.set({"distributed.worker.daemon": False}),
        _distributed().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            # JAX would otherwise reserve most of a GPU for whichever worker starts first.
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        ) as cluster,
    ):
        yield cluster


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--workers and --scheduler need Dask; install hawkax with its "dask" extra'
        ) from None
    return distributed

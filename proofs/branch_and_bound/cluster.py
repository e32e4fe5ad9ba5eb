"""Run jobs on a dask.distributed cluster, whose workers must have this same sacbf."""

import pickle
import secrets
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from proofs.branch_and_bound.job import Expansion, NodeExpander
from proofs.branch_and_bound.pool import Job, LostJobError
from proofs.jit import source_digest
from systems.arrays import Floats
from systems.errors import InputError

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_WAIT = 30.0  # For a first worker.


@lru_cache(maxsize=1)
def _version() -> tuple[int, int]:
    here = Path(__file__).parents[1]
    return source_digest(here), source_digest(here / "taylor")


@lru_cache(maxsize=16)
def _expander(parcel: bytes) -> NodeExpander:
    """Dask itself sends pickles, so a worker trusts its client already. No file is read so."""
    return NodeExpander(*pickle.loads(parcel))


def _grow(
    version: tuple[int, int], parcel: bytes, low: Floats, high: Floats, budget: int
) -> Expansion:
    if version != _version():
        raise InputError("A worker of the cluster has another sacbf. Install the same one on all.")
    return _expander(parcel)(low, high, budget)


def _same(parcel: bytes) -> bytes:
    return parcel


class _RemoteJob:
    def __init__(self, future: Any) -> None:
        self._future = future

    def result(self, timeout: float | None = None) -> Expansion:
        from distributed import KilledWorker

        try:
            return Expansion(*self._future.result(timeout))
        except TimeoutError:
            raise
        except (KilledWorker, CancelledError, OSError) as error:
            raise LostJobError from error
        except ImportError as error:
            raise InputError(
                f"A worker of the cluster lacks sacbf ({error}). Install it."
            ) from None

    def cancel(self) -> None:
        self._future.release()


class Cluster:
    """Dask runs a dead worker's jobs again elsewhere. What it gives up on stays open."""

    batches_per_job = 32  # A job then takes about half a second, which hides the round trip.

    def __init__(self, client: Any) -> None:
        self._client = client
        self._parcels: WeakKeyDictionary[NodeExpander, Any] = WeakKeyDictionary()
        self.slots = 2 * sum(client.nthreads().values())

    def submit(self, expander: NodeExpander, low: Floats, high: Floats, budget: int) -> Job:
        if self._client.status != "running":
            raise InputError("The dask scheduler has gone. Start it again, and use --resume.")
        if expander not in self._parcels:  # As a task, it is made again if its worker dies.
            parcel = pickle.dumps((expander.obligation, expander.backend))
            self._parcels[expander] = self._client.submit(_same, parcel, key=_key("obligation"))
        arguments = _version(), self._parcels[expander], low, high, budget
        return _RemoteJob(self._client.submit(_grow, *arguments, key=_key("subtree")))


def _key(kind: str) -> str:
    return f"sacbf-{kind}-{secrets.token_hex(12)}"


@contextmanager
def cluster(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask. Run: pip install distributed") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_WAIT)
        except TimeoutError:
            raise InputError(f"The cluster has no worker. Run: dask worker {address}") from None
        yield Cluster(client)

"""Run the jobs of branch and bound on a dask.distributed cluster.

The scheduler and every worker must have this same sacbf, since Dask sends a function by its name
and each of them imports it. Each is asked for a hash of its source files before it is relied on.
"""

import hashlib
import math
import pickle
import pkgutil
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from proofs.branch_and_bound.job import Expansion, NodeExpander
from proofs.branch_and_bound.pool import Job, LostJobError
from systems.arrays import Floats
from systems.errors import InputError

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_WAIT = 30.0  # For the first worker.
_SECONDS_BETWEEN_COUNTS = 1.0  # How often the scheduler is asked which workers it has.

_REMEDY = "Install the same sacbf on the scheduler and on every worker, and start them again."
_SCHEDULER_GONE = "The dask scheduler has gone. Start it again, and use --resume."


def hash_of_sources(root: Path) -> str:
    """A hash of all the code that a job may run: the packages `proofs` and `systems` in `root`."""
    paths = [*(root / "proofs").rglob("*.py"), *(root / "systems").rglob("*.py")]
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in paths):
        source = (root / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()


SOURCE_HASH = hash_of_sources(Path(__file__).parents[2])

# The call that fetches another machine's SOURCE_HASH. Its function is in the standard library, so
# a machine without sacbf can receive it, and answers with an ImportError.
_ASK_FOR_HASH = (pkgutil.resolve_name, f"{__name__}:SOURCE_HASH")


def _require_same_sacbf(machine: str, answer: object) -> None:
    """`answer` is the machine's SOURCE_HASH, or the error that asking for it raised there."""
    if isinstance(answer, Exception):
        raise InputError(f"{machine} cannot import this sacbf ({answer}). {_REMEDY}")
    if answer != SOURCE_HASH:
        raise InputError(f"{machine} has another version of sacbf. {_REMEDY}")


@lru_cache(maxsize=16)
def _expander(pickled: bytes) -> NodeExpander:
    """Unpickling adds no risk here: Dask itself sends pickles, so a worker trusts its client."""
    return NodeExpander(*pickle.loads(pickled))


def _expand(
    source_hash: str, pickled: bytes, low: Floats, high: Floats, max_boxes: int
) -> Expansion:
    """One job. It compares the hash too, since a new worker may get a job before it is asked."""
    _require_same_sacbf("A dask worker", source_hash)
    return _expander(pickled)(low, high, max_boxes)


class Cluster:
    """A `WorkerPool` whose workers may come and go.

    Dask runs the jobs of a dead worker again elsewhere. A job that it gives up on is lost, and its
    boxes stay open.
    """

    batches_per_job = 32  # A job then takes about half a second, which hides the round trip.

    def __init__(self, client: Any) -> None:
        self._client = client
        self._obligations: WeakKeyDictionary[NodeExpander, bytes] = WeakKeyDictionary()
        self._checked: set[str] = set()  # The addresses of the workers that have this sacbf.
        self._threads = 0
        self._next_count = -math.inf
        self.count_workers()

    @property
    def slots(self) -> int:
        """Two jobs for each thread that the cluster has at present, so that none has to wait."""
        self.count_workers()
        return 2 * max(self._threads, 1)

    def count_workers(self, *, at_once: bool = False) -> None:
        """Count the threads again if that is due, and refuse a new worker without this sacbf."""
        if not at_once and time.monotonic() < self._next_count:
            return
        self._require_scheduler()
        try:
            threads = self._client.nthreads()
            new = sorted(threads.keys() - self._checked)
            answers = (
                self._client.run(*_ASK_FOR_HASH, workers=new, on_error="return") if new else {}
            )
        except (OSError, CancelledError):
            raise InputError(_SCHEDULER_GONE) from None
        for address, answer in answers.items():
            if not isinstance(answer, OSError):  # That is a worker that has just left.
                _require_same_sacbf(f"The dask worker at {address}", answer)
                self._checked.add(address)
        self._threads = sum(threads.values())
        self._next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS

    def submit(self, expander: NodeExpander, low: Floats, high: Floats, max_boxes: int) -> Job:
        self._require_scheduler()
        # Every job carries its obligation. If that were a task of its own, Dask would keep the jobs
        # on the workers that hold its result, and a worker that joins later would stay idle.
        if expander not in self._obligations:
            self._obligations[expander] = pickle.dumps((expander.obligation, expander.backend))
        arguments = (SOURCE_HASH, self._obligations[expander], low, high, max_boxes)
        # Each job has a new key, so that Dask never answers one with the result of another.
        key = f"sacbf-subtree-{secrets.token_hex(12)}"
        return _RemoteJob(self._client.submit(_expand, *arguments, key=key), self)

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise InputError(_SCHEDULER_GONE)


class _RemoteJob:
    def __init__(self, future: Any, cluster: Cluster) -> None:
        self._future = future
        self._cluster = cluster

    def result(self, timeout: float | None = None) -> Expansion:
        """A job that hangs or is lost may be on a new worker without sacbf, so look for one."""
        from distributed import KilledWorker

        try:
            return Expansion(*self._future.result(timeout))
        except TimeoutError:
            self._cluster.count_workers()
            raise
        except (KilledWorker, CancelledError, OSError) as error:
            self._cluster.count_workers(at_once=True)
            raise LostJobError from error
        except ImportError as error:
            raise InputError(
                f"A dask worker cannot import this sacbf ({error}). {_REMEDY}"
            ) from None

    def cancel(self) -> None:
        self._future.release()


@contextmanager
def cluster(address: str) -> Iterator[Cluster]:
    """Connect to the scheduler at `address`, and wait for its first worker."""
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
            answer = client.run_on_scheduler(*_ASK_FOR_HASH)
        except OSError:
            raise InputError(_SCHEDULER_GONE) from None
        except Exception as error:  # Importing another version may fail in any way.
            answer = error
        _require_same_sacbf(f"The dask scheduler at {address}", answer)
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_WAIT)
        except TimeoutError:
            raise InputError(f"The cluster has no worker. Run: dask worker {address}") from None
        yield Cluster(client)

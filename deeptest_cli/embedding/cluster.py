"""Embedding on a Dask cluster whose workers see the same files."""

import logging
import os
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from deeptest_cli import __version__, machine
from deeptest_cli.errors import UserError, first_line, missing_extra
from deeptest_cli.events import Events
from deeptest_cli.store import cache

from .embedder import Embedder, Outcome
from .settings import Job
from .threads import ahead, batched, with_batch_size

FILES_PER_TASK = 64
CONNECT_SECONDS = 15

_lock = threading.Lock()
_embedders: dict[str, Embedder] = {}


def _embed_chunk(key: str, job: Job, version: str, root: Path, paths: list[Path]) -> list[Outcome]:
    """Runs on a worker, which keeps the network of the latest job loaded."""
    with _lock:
        if key not in _embedders:
            if version != __version__:
                raise UserError(f"a worker has deeptest {__version__}, not {version}.", "Install one version on all.")
            if unseen := [path for path in (root, *job.net.weights) if not path.exists()]:
                raise UserError(f"a worker cannot see {unseen[0]}.", "Put data and weights on a shared file system.")
            _embedders.clear()
            machine.keep_freed_memory()
            speed = replace(job.speed, device=_device_of_worker(job.speed.device))
            _embedders[key] = Embedder(with_batch_size(replace(job, speed=speed)), Events())
        embedder = _embedders[key]
    size = embedder.job.speed.batch_size or 1
    return [outcome for batch in batched(paths, size) for outcome in embedder(batch)]


def _device_of_worker(wanted: str) -> str:
    """Workers that see several GPUs share them out by their number."""
    device = machine.resolve_device(wanted)
    if device == "cpu" or ":" in wanted:
        return device
    import torch
    from distributed import get_worker

    number = str(get_worker().name).rpartition("-")[2]
    return f"cuda:{(int(number) if number.isdecimal() else os.getpid()) % torch.cuda.device_count()}"


@contextmanager
def _connect(scheduler: str, workers: int, events: Events) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise UserError(missing_extra("cluster", "--scheduler") + ".") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if scheduler == "local":
        with _local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as client:
            yield client
        return
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(
            f"cannot reach a Dask scheduler at {scheduler} ({first_line(error)}).",
            "Check the address, or use --scheduler local.",
        ) from error
    with client:
        if not client.nthreads():
            events.note(f"Waiting for a worker to join {scheduler}.")
            client.wait_for_workers(1)
        yield client


def _local_cluster(workers: int) -> Any:
    """One single-threaded worker a core. Everything listens on loopback only, and there is no dashboard."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        worker_dashboard_address=None,
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    )


def embed_on_cluster(job: Job, root: Path, files: list[str], events: Events) -> Generator[Outcome, None, None]:
    """Outcomes in the order of `files`. Dask gives the tasks of a lost worker to another."""
    key = cache.key_of([job.recipe, repr(job.method), repr(job.speed), str(root)])
    with _connect(job.speed.scheduler or "local", job.speed.workers or machine.usable_cores(), events) as client:
        from distributed import KilledWorker

        def threads() -> int:
            return max(sum(client.nthreads().values()), 1)

        # A task's result can be computed again after a worker dies. Scattered data could not.
        shared = client.submit(_keep, _Opaque(job), pure=False)
        size = max(min(FILES_PER_TASK, len(files) // (8 * threads())), 1)
        chunks: Iterable[list[Path]] = batched((root / file for file in files), size)
        futures = ahead(
            lambda paths: client.submit(_embed_chunk, key, shared, __version__, root, paths, pure=False),
            chunks,
            lambda: 4 * threads(),
        )
        try:
            for future in futures:
                yield from future.result()
        except KilledWorker as error:
            raise UserError("one batch of files killed several workers in turn.", "Give them more memory.") from error
        except (OSError, CancelledError) as error:
            raise UserError(
                f"lost the scheduler at {job.speed.scheduler}.",
                "Start it again; the same command carries on.",
            ) from error


class _Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _keep(wrapped: _Opaque) -> Job:
    return wrapped.job

"""Spreading work over this machine's cores, with results in order and memory bounded."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from deeptest_cli import machine
from deeptest_cli.events import Events
from deeptest_cli.media.contract import Source

from .embedder import Embedder, Outcome
from .runtime import GPU_BATCH
from .settings import Job

T = TypeVar("T")
R = TypeVar("R")


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    source = iter(items)
    while batch := list(itertools.islice(source, size)):
        yield batch


def ahead(submit: Callable[[T], Any], items: Iterable[T], depth: Callable[[], int]) -> Iterator[Any]:
    """The futures of `submit`, in order, with only a few started before they are asked for."""
    started: deque[Any] = deque()
    for item in items:
        started.append(submit(item))
        while len(started) > depth():
            yield started.popleft()
    while started:
        yield started.popleft()


def in_order(function: Callable[[T], R], items: Iterable[T], workers: int) -> Generator[R, None, None]:
    """map() on threads. Decoders and runtimes release Python's lock, and threads need no shared memory."""
    pool = ThreadPoolExecutor(workers)
    try:
        with threadpool_limits(1, "blas"):
            for future in ahead(lambda item: pool.submit(function, item), items, lambda: 4 * workers):
                yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def with_batch_size(job: Job) -> Job:
    """The job with the batch that its device uses. A CPU takes inputs one at a time, whatever was asked."""
    size = (job.speed.batch_size or GPU_BATCH) if job.speed.device.startswith(("cuda", "mps")) else 1
    return replace(job, speed=replace(job.speed, batch_size=size))


def embed_here(job: Job, paths: Iterable[Source], events: Events) -> Generator[Outcome, None, None]:
    machine.keep_freed_memory()
    job = with_batch_size(job)
    embedder = Embedder(job, events)
    chunks = batched(paths, job.speed.batch_size or 1)
    try:
        for outcomes in in_order(embedder, chunks, job.speed.workers or machine.usable_cores()):
            yield from outcomes
    finally:
        embedder.stop.set()

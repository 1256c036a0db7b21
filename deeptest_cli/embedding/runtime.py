"""Choosing what runs the network."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from deeptest_cli import machine
from deeptest_cli.arrays import Array
from deeptest_cli.events import Events

from .settings import Job

GPU_BATCH = 64


class Runtime(Protocol):
    """Maps a batch of inputs to `features`, before tanh, and the job's views. Several threads may call it at once.

    On a CPU each call uses one core and takes the inputs one by one. That is the fastest way to use
    the cores, and it makes a row the same to the last bit whatever else is being embedded.
    """

    def __call__(self, batch: Array) -> dict[str, Array]: ...


def flatten(batch: Array) -> Array:
    """The runtime of `raw`."""
    return np.reshape(batch, (len(batch), -1))


def start(job: Job, events: Events) -> Runtime:
    network = _network(job, events)
    return lambda batch: {"features": network(batch)}


def _network(job: Job, events: Events) -> Callable[[Array], Array]:
    if job.net.family is None:
        return flatten
    device = machine.resolve_device(job.speed.device)
    if device == "cpu" and job.method.precision == "fp32" and job.net.exportable:
        from .onnx_runtime import open_graph

        if graph := open_graph(job.net, events):
            return graph
    from .torch_runtime import TorchRuntime

    return TorchRuntime(job.net, device, job.method.precision, job.speed.batch_size or GPU_BATCH)

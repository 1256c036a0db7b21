"""Epochs, the learning rate, early stopping and checkpoints."""

import math
import time
from contextlib import closing

import torch

from deeptest_cli.errors import UserError
from deeptest_cli.events import Events

from .batches import Batches
from .checkpoint import Checkpoint, Epoch, Progress
from .learner import Learner
from .plan import Plan

WARM_UP_STEPS = 20
DIVERGED = 100.0  # no objective here starts anywhere near this loss


class _Mean:
    def __init__(self) -> None:
        self._loss = self._right = self._weight = 0.0
        self._labelled = False

    def add(self, sums: tuple[float, float | None], weight: float) -> None:
        self._loss, self._right = self._loss + sums[0], self._right + (sums[1] or 0)
        self._weight, self._labelled = self._weight + weight, sums[1] is not None

    def values(self) -> tuple[float, float | None]:
        return self._loss / self._weight, self._right / self._weight if self._labelled else None


def describe(loss: float, accuracy: float | None) -> str:
    return f"loss {loss:.4g}" + ("" if accuracy is None else f", accuracy {accuracy:.1%}")


def best_epoch(history: list[Epoch]) -> Epoch:
    return min(history, key=lambda epoch: epoch.validation_loss)


def fit(
    learner: Learner,
    training: Batches,
    validation: Batches,
    plan: Plan,
    checkpoint: Checkpoint,
    events: Events,
) -> tuple[Progress, str]:
    """Train until something ends the run. Gives the outcome, and what ended it."""
    progress = checkpoint.load()
    if progress:
        learner.restore(progress.state)
        events.note(f"Resuming after epoch {len(progress.history)}, from {checkpoint.path}.")
    elif checkpoint.path.exists():
        events.warn(f"{checkpoint.path} is from other data or settings, so training starts afresh.")
    progress = progress or Progress([], learner.weights(), {})
    while not (reason := _reason_to_stop(progress.history, plan)):
        epoch = _run_epoch(learner, training, validation, plan, progress.history, events)
        history = [*progress.history, epoch]
        progress = Progress(
            history, learner.weights() if best_epoch(history) is epoch else progress.best, learner.state()
        )
        checkpoint.save(progress)
        checked = describe(epoch.validation_loss, epoch.validation_accuracy)
        events.note(f"Epoch {epoch.epoch}: {describe(epoch.loss, epoch.accuracy)}; validation {checked}")
    return progress, reason


def _reason_to_stop(history: list[Epoch], plan: Plan) -> str | None:
    if plan.most_epochs is not None and len(history) >= plan.most_epochs:
        return "epochs"
    if history and plan.minutes is not None and history[-1].seconds >= 60 * plan.minutes:
        return "minutes"
    return "early stopping" if history and len(history) - best_epoch(history).epoch >= plan.patience else None


def _run_epoch(
    learner: Learner, training: Batches, validation: Batches, plan: Plan, history: list[Epoch], events: Events
) -> Epoch:
    number = len(history) + 1
    origin = time.monotonic() - (history[-1].seconds if history else 0)
    torch.manual_seed((plan.settings.method.seed * 100_003 + number) % 2**63)  # for dropout
    trained, checked = _Mean(), _Mean()
    with (
        closing(training.epoch(number)) as batches,
        events.progress(f"Epoch {number}", len(training), "batches") as advance,
    ):
        for steps, batch in enumerate(batches, len(history) * len(training)):
            by_steps = steps / (plan.most_epochs * len(training)) if plan.most_epochs else 0
            by_clock = (time.monotonic() - origin) / (60 * plan.minutes) if plan.minutes else 0
            warm = min((steps + 1) / min(WARM_UP_STEPS, len(training)), 1)
            pace = warm * (1 + math.cos(math.pi * min(max(by_steps, by_clock), 1))) / 2
            trained.add(learner.step(batch, pace, steps), float(batch.weights.sum()))
            _check_loss(trained.values()[0], number, learner)
            advance(status=describe(*trained.values()))
            if by_clock >= 1:
                break
    with closing(validation.epoch(number)) as batches:
        for batch in batches:
            checked.add(learner.check(batch), float(batch.weights.sum()))
    if not math.isfinite(checked.values()[0]):
        _check_loss(math.nan, number, learner)
    return Epoch(number, *trained.values(), *checked.values(), time.monotonic() - origin)


def _check_loss(loss: float, epoch: int, learner: Learner) -> None:
    if not loss < DIVERGED:
        raise UserError(
            f"training diverged in epoch {epoch}: the loss is {loss:.3g}. No model was written.",
            f"Lower --learning-rate from {learner.blueprint.learning_rate:g}.",
        )

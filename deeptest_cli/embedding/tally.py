"""What became of the files of one embedding, and what is said about it."""

import time
from collections import Counter
from pathlib import Path

from deeptest_cli.errors import UserError, counted
from deeptest_cli.events import Events
from deeptest_cli.media.discover import Listing

from .embedder import Outcome
from .settings import Job

FIRST_GUESS, LONG = 10, 120  # seconds


class Tally:
    """What became of the files."""

    def __init__(self) -> None:
        self.computed = self.cached = self.withheld = self.nan_voxels = self.blank = 0
        self.skipped: list[dict[str, str]] = []
        self.notes: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.remarks: dict[str, None] = {}
        self.windowed = False

    def add(self, file: str, outcome: Outcome) -> None:
        if outcome.problem:
            self.skipped.append({"id": file, "reason": outcome.problem})
        elif outcome.features is None:
            self.withheld += 1
        else:
            self.cached += outcome.cached
            self.computed += not outcome.cached
            self.nan_voxels += int(outcome.meta.get("nan_voxels", 0))
            self.notes.update(outcome.notes)
            self.remarks |= dict.fromkeys(f"{remark}." for remark in outcome.remarks)
            self.windowed |= bool(outcome.places)
            self.blank += int(outcome.meta.get("blank_tiles", 0))
            for note in outcome.notes:
                self.examples.setdefault(note, file)

    def report(self, job: Job, listing: Listing, events: Events, skip_bad: bool, may_be_empty: bool) -> None:
        kept = self.computed + self.cached
        if self.skipped and not (skip_bad and (kept or may_be_empty)):
            raise unreadable(listing.root, self.skipped, some_are_fine=kept > 0)
        for entry in self.skipped:
            events.warn(f"Skipped {entry['id']}: {entry['reason']}.")
        for remark in (
            *listing.remarks,
            *self.remarks,
            *[f"Left out {counted(self.blank, 'blank tile')}."] * bool(self.blank),
        ):
            events.note(remark)
        for note, count in self.notes.items():
            voxels = f"{counted(self.nan_voxels, 'voxel')} in " if "voxels" in note else ""
            events.warn(f"{note}: {voxels}{counted(count, 'file')}, such as {self.examples[note]}.")
        if self.withheld and not (kept or may_be_empty):
            raise UserError(f"{job.method.net} was trained on every file in {listing.root}.", "Embed other data.")
        if self.withheld:
            events.warn(
                f"Took only the {counted(kept, 'held-out file')}; {job.method.net} was trained on the other "
                f"{self.withheld:,}."
            )


def unreadable(root: Path | str, skipped: list[dict[str, str]], some_are_fine: bool = True) -> UserError:
    """The error that names every file that could not be read."""
    return UserError(
        f"{counted(len(skipped), 'file')} in {root} could not be read:",
        "Mend or remove them, or pass --skip-bad to leave them out." if some_are_fine else "No file is left to use.",
        tuple(f"{entry['id']}: {entry['reason']}" for entry in skipped),
    )


class Pace:
    """Says once, on a long job on a CPU, how long it will take and what would be faster."""

    def __init__(self, job: Job, total: int, events: Events) -> None:
        self._job, self._left, self._events = job, total, events
        self._start, self._computed = 0.0, 0
        self._silent = job.speed.device != "cpu" or not job.net.family

    def add(self, outcome: Outcome) -> None:
        self._left -= 1
        if self._silent or outcome.cached:
            return
        # The first file pays for preparing the network, so the clock starts after it.
        self._start, self._computed = self._start or time.monotonic(), self._computed + 1
        if (spent := time.monotonic() - self._start) < FIRST_GUESS or self._computed < 4:
            return
        self._silent, job = True, self._job
        if (left := spent / (self._computed - 1) * self._left) >= LONG:
            flags = ["--precision int8"] * (job.method.precision != "int8" and job.net.exportable)
            flags += ["--size 154"] * (job.preprocessing.get("size", 0) >= 224 and job.net.family != "model_file")
            when = f"{left / 3600:.1f} hours" if left > 5400 else f"{left / 60:.0f} minutes"
            self._events.note(
                f"About {when} left." + f" Faster, if every set gets it: {' '.join(flags)}." * bool(flags)
            )

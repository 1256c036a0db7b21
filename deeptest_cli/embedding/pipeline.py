"""`embed`: from inputs to a finished embedding file."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from deeptest_cli.errors import UserError, counted
from deeptest_cli.events import Events
from deeptest_cli.media.discover import Listing, contrast_of, discover
from deeptest_cli.media.formats import stem_of
from deeptest_cli.nets.registry import is_model_file
from deeptest_cli.store import cache
from deeptest_cli.store.atomic import check_target
from deeptest_cli.store.embedding_file import Writer, has_attributes, printable, writing

from .embedder import Outcome
from .settings import Job, Settings, plan
from .shards import Shard
from .threads import embed_here


@dataclass(frozen=True)
class Summary:
    output: Path
    rows: int
    dim: int
    computed: int
    """Files that went through the network."""
    cached: int
    skipped: list[dict[str, str]]
    recipe: dict[str, Any]


def embed(
    inputs: Sequence[Path],
    output: Path | None,
    settings: Settings,
    events: Events,
    *,
    overwrite: bool = False,
    shard: Shard | None = None,
    tell: bool = True,
) -> Summary:
    """Without `tell`, what was left out or rescaled is only recorded, for a test to warn of."""
    told = events if tell else Events()
    listing = discover(inputs, settings.selection)
    for note in listing.notes:
        told.warn(note)
    job = plan(settings, listing.kind)
    if output is None:
        single = len(inputs) == 1 and Path(inputs[0]).is_file()
        name = stem_of(Path(inputs[0]).name) if single else listing.root.name or "embedding"
        output = Path(f"{name}{shard.suffix if shard else ''}.h5")
    typed = sorted({os.path.realpath(path) for path in inputs})
    source = {"inputs": typed if len(typed) <= 8 else cache.key_of(typed), **asdict(settings.selection)}
    part = shard.describe(listing.files) if shard else None
    check_target(output, lambda path: has_attributes(path, source=source, recipe=job.recipe, shard=part), overwrite)

    files = shard.select(listing.files) if shard else listing.files
    with writing(output) as writer:
        tally = _fill(writer, job, listing, files, events)
        tally.report(job, listing, told, settings.skip_bad, may_be_empty=shard is not None)
        writer.attributes = {
            **provenance(job),
            "root": printable(str(listing.root)),
            "kind": listing.kind,
            "windowed": job.preprocessing.get("window") is not None,
            "source": source,
            "shard": part,
            "skipped": tally.skipped,
            "notes": dict(tally.notes),
            "note_examples": tally.examples,
            "listing_notes": listing.notes,
        }
    return Summary(output, writer.rows, writer.dim, tally.computed, tally.cached, tally.skipped, job.recipe)


def provenance(job: Job) -> dict[str, Any]:
    """The attributes that let `test` check a set and `explain` run its network again."""
    method, name = job.method, job.method.net or ""
    prefix, colon, rest = name.partition(":")
    if is_model_file(name):
        name = os.path.abspath(name)
    elif colon and Path(rest).is_dir():
        name = f"{prefix}:{os.path.abspath(rest)}"
    return {
        "recipe": job.recipe,
        "net": {
            "name": name,
            "weights": str(method.weights.absolute()) if method.weights else None,
            "reading": asdict(method.reading),
            "seed": method.seed,
        },
        "training": [job.net.training.summary] if job.net.training else None,
    }


class _Tally:
    """What became of the files."""

    def __init__(self) -> None:
        self.computed = self.cached = self.withheld = self.nan_voxels = 0
        self.skipped: list[dict[str, str]] = []
        self.notes: Counter[str] = Counter()
        self.examples: dict[str, str] = {}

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
            for note in outcome.notes:
                self.examples.setdefault(note, file)

    def report(self, job: Job, listing: Listing, events: Events, skip_bad: bool, may_be_empty: bool) -> None:
        kept = self.computed + self.cached
        if self.skipped and not (skip_bad and (kept or may_be_empty)):
            raise unreadable(listing.root, self.skipped, some_are_fine=kept > 0)
        for entry in self.skipped:
            events.warn(f"Skipped {entry['id']}: {entry['reason']}.")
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


def _with_resaved(job: Job, outcome: Outcome) -> Outcome:
    """A training image that was saved again has other bytes, and the network has still seen it."""
    training, look = job.net.training, outcome.meta.get("look")
    if training is None or not look or outcome.trained_on or not training.has_seen(str(look)):
        return outcome
    return Outcome(outcome.content_hash, trained_on=True) if training.holdout else replace(outcome, trained_on=True)


def _fill(writer: Writer, job: Job, listing: Listing, files: list[str], events: Events) -> _Tally:
    if job.speed.scheduler:
        from .cluster import embed_on_cluster

        outcomes = embed_on_cluster(job, listing.root, files, events)
    else:
        outcomes = embed_here(job, (listing.root / file for file in files), events)
    tally = _Tally()
    with closing(outcomes), events.progress(listing.root.name, len(files), "files") as advance:
        for file, outcome in zip(map(printable, files), outcomes, strict=True):
            outcome = _with_resaved(job, outcome)
            tally.add(file, outcome)
            advance()
            if outcome.features is None:
                continue
            meta: dict[str, Any] = {**outcome.meta, "file": file, "content_hash": outcome.content_hash}
            if outcome.starts:
                meta["start"] = outcome.starts
            if job.kind == "volume":
                meta["contrast"] = contrast_of(file.rpartition("/")[2])
            if job.net.training:
                meta["trained_on"] = outcome.trained_on * job.net.training.mark
            ids = [f"{file}#{index}" for index in range(len(outcome.starts))] or [file]
            writer.append(outcome.features, ids, meta, {name: outcome.views[name] for name in job.views})
    return tally

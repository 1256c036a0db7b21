"""From folders, files and lists of paths to the sorted files of one kind."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from deeptest_cli.errors import UserError, counted, some

from .formats import kind_of, partner_of, stem_of, suffix_of

LITTER = {"__MACOSX", "Thumbs.db", "desktop.ini", "$RECYCLE.BIN", "@eaDir"}
BIDS_EXTRAS = {"derivatives", "sourcedata", "code", "stimuli"}
_CONTRAST = re.compile(
    r"(?:^|[_.-])(T1w?|T2w?|T2starw?|PDw?|FLAIR|bold|sbref|dwi|DTI|asl|pet|MRA|angio|epi|phasediff|"
    r"magnitude\d?|fieldmap|\w*?mask|d?seg|probseg)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    """Which of the files under the inputs to take."""

    kind: str | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    def admits(self, relative: str) -> bool:
        def matches(globs: tuple[str, ...]) -> bool:
            # A glob may name the path, its end, or any folder on it.
            forms = ("{}", "*/{}", "{}/*", "*/{}/*")
            return any(fnmatchcase(relative, form.format(glob.rstrip("/"))) for glob in globs for form in forms)

        return (not self.include or matches(self.include)) and not matches(self.exclude)


@dataclass(frozen=True)
class Listing:
    root: Path
    kind: str
    files: list[str]
    """Paths relative to the root, with forward slashes, sorted."""
    notes: tuple[str, ...]


def contrast_of(name: str) -> str:
    """A scan's contrast as its name gives it (T1w, bold, mask), or ''."""
    stem = stem_of(name)
    if stem.startswith("sub-") and "_" in stem and "-" not in (suffix := stem.rpartition("_")[2]):
        return suffix
    found = _CONTRAST.search(stem.rpartition("_")[2])
    return found[1] if found else ""


def discover(inputs: Sequence[Path | str], selection: Selection) -> Listing:
    """Find the data files. Says what it left out, and refuses a mix of kinds."""
    if not inputs:
        raise UserError("no paths were given.", "Name a folder, or pipe one path per line to 'deeptest embed -'.")
    paths = [os.path.abspath(path) for path in inputs]
    for typed in inputs:
        if not os.path.lexists(typed):
            raise UserError(f"{typed} does not exist.", "Check the path.")
    root = os.path.commonpath(list({path if os.path.isdir(path) else os.path.dirname(path) for path in paths}))
    by_kind: dict[str, list[str]] = {}
    unsupported: Counter[str] = Counter()
    skipped: Counter[str] = Counter()
    for path in _once_each(paths, root, selection, skipped):
        file = Path(path)
        kind = kind_of(file)
        if kind == "other":
            unsupported[suffix_of(file.name)] += 1
        elif kind:
            by_kind.setdefault(kind, []).append(_relative(path, root))

    notes = [f"Left out {count:,} {what}." for what, count in skipped.items()]
    if unsupported:
        formats = some(f"{count:,} {suffix}" for suffix, count in unsupported.most_common())
        notes.append(f"Left out {counted(unsupported.total(), 'file')} in formats that cannot be read: {formats}.")
    where = some(inputs, 2)
    kind = _choose_kind(by_kind, selection, where, notes)
    files = sorted(by_kind[kind])
    if kind == "volume":
        contrasts = Counter(contrast_of(file.rpartition("/")[2]) for file in files)
        if len(contrasts) > 1:
            mix = some(f"{count:,} {name or 'unnamed'}" for name, count in contrasts.most_common())
            example = next(name for name, _ in contrasts.most_common() if name)
            notes.append(f"{where} mixes contrasts ({mix}). Choose one, as in --include '*{example}.*'.")
    return Listing(Path(root), kind, files, tuple(notes))


def files_under(folder: Path, selection: Selection) -> Iterator[str]:
    """The admitted files of any kind, relative to the folder."""
    root = os.path.abspath(folder)
    return (_relative(path, root) for path in _once_each([root], root, selection, Counter()))


def _choose_kind(by_kind: dict[str, list[str]], selection: Selection, where: str, notes: list[str]) -> str:
    counts = {kind: counted(len(files), f"{kind} file") for kind, files in sorted(by_kind.items())}
    if selection.kind is None and len(counts) > 1:
        raise UserError(
            f"{where} holds several kinds of data: {', '.join(counts.values())}.",
            f"Choose one with --kind {'|'.join(counts)}.",
        )
    kind = selection.kind or next(iter(counts), "")
    notes += [f"Left out {text}, because of --kind {kind}." for other, text in counts.items() if other != kind]
    if kind not in counts:
        what = f"{kind} files" if kind else "images, recordings or scans"
        filtered = selection.include or selection.exclude
        raise UserError(
            " ".join([f"found no {what} in {where}.", *notes]),
            "Check --include and --exclude." if filtered else "'deeptest embed --help' lists the formats.",
        )
    return kind


def _relative(path: str, root: str) -> str:
    return path[len(root) :].lstrip(os.sep).replace(os.sep, "/")


def _once_each(paths: list[str], root: str, selection: Selection, skipped: Counter[str]) -> Iterator[str]:
    """Each admitted file once, under its own name rather than a link's where it has both."""
    seen: set[str] = set()
    links: list[str] = []

    def visit(path: str, real: str) -> Iterator[str]:
        if os.path.isdir(real):
            if real not in seen:
                seen.add(real)
                for name in _names_in(path, skipped):
                    child = os.path.join(path, name)
                    if os.path.islink(child):
                        links.append(child)
                    else:
                        yield from visit(child, os.path.join(real, name))
        elif (os.path.isfile(real) or not os.path.exists(real)) and selection.admits(_relative(path, root)):
            if suffix_of(path).startswith(".img") and (header := partner_of(Path(path))):
                path, real = str(header), os.path.realpath(header)
            if real not in seen:
                seen.add(real)
                yield path
            elif os.path.islink(path) and not partner_of(Path(path)):
                skipped["links to files that are already in the set"] += 1

    for path in sorted(paths):
        if os.path.isdir(path) or not any(map(_is_litter, _relative(path, root).split("/"))):
            yield from visit(path, os.path.realpath(path))
    for path in links:
        yield from visit(path, os.path.realpath(path))


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in LITTER


def _names_in(folder: str, skipped: Counter[str]) -> list[str]:
    try:
        names = sorted(name for name in os.listdir(folder) if not _is_litter(name))
    except OSError as error:
        raise UserError(f"cannot list {folder}: {error.strerror}.", "Check its permissions.") from error
    if "dataset_description.json" in names and (extras := sorted(BIDS_EXTRAS.intersection(names))):
        skipped[f"of the BIDS tree's folders ({', '.join(extras)}); name one as the input to embed it"] += len(extras)
        return [name for name in names if name not in extras]
    return names

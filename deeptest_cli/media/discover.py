"""From folders, files and lists of paths to the sorted files of one kind."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from deeptest_cli.errors import UserError, counted, some

from . import channel_files
from .contract import Several, Source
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
    channel_pattern: str | None = None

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
    several: Mapping[str, Several] = field(default_factory=dict)
    """The names that stand for several files."""
    remarks: tuple[str, ...] = ()

    def source(self, name: str) -> Source:
        return self.several.get(name) or self.root / name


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
    several: dict[str, Several] = {}
    remarks: list[str] = []
    if selection.kind == "volume" and "image" in by_kind:
        from .volume.series import gather

        several, by_kind["image"], remarks = gather(Path(root), sorted(by_kind["image"]))
        by_kind["volume"] = [*by_kind.get("volume", ()), *several]
    kind = _choose_kind({kind: files for kind, files in by_kind.items() if files}, selection, where, notes, remarks)
    files = sorted(by_kind[kind])
    if selection.channel_pattern and kind != "image":
        raise UserError(f"--channel-pattern applies to images, and {where} holds none.", "Leave it out.")
    if selection.channel_pattern:
        several = channel_files.grouped(Path(root), files, selection.channel_pattern)
        files = sorted(several)
    elif kind == "image" and (pattern := channel_files.suggestion(files)):
        notes.append(
            f"The files in {where} look like channels of the same fields, and each became a row of its own. If they "
            f"are, pass --channel-pattern='{pattern}'."
        )
    if kind == "volume":
        contrasts = Counter(contrast_of(file.rpartition("/")[2]) for file in files)
        if len(contrasts) > 1:
            mix = some(f"{count:,} {name or 'unnamed'}" for name, count in contrasts.most_common())
            example = next(name for name, _ in contrasts.most_common() if name)
            notes.append(f"{where} mixes contrasts ({mix}). Choose one, as in --include '*{example}.*'.")
    return Listing(Path(root), kind, files, tuple(notes), several, tuple(remarks))


def files_under(folder: Path, selection: Selection) -> Iterator[str]:
    """The admitted files of any kind, relative to the folder."""
    root = os.path.abspath(folder)
    return (_relative(path, root) for path in _once_each([root], root, selection, Counter()))


def _choose_kind(
    by_kind: dict[str, list[str]], selection: Selection, where: str, notes: list[str], remarks: list[str]
) -> str:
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
            " ".join([f"found no {what} in {where}.", *notes, *remarks]),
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
            if real not in seen and _other_spelling(real) not in seen:
                seen.update([real, *filter(None, [_other_spelling(real)])])
                yield path
            elif os.path.islink(path) and not partner_of(Path(path)):
                skipped["links to files that are already in the set"] += 1

    for path in sorted(paths):
        if os.path.isdir(path) or not any(map(_is_litter, _relative(path, root).split("/"))):
            yield from visit(path, os.path.realpath(path))
    for path in links:
        yield from visit(path, os.path.realpath(path))


def _other_spelling(path: str) -> str | None:
    """A header's identity on its disk, where S1.HDR and S1.hdr may be one file."""
    if not suffix_of(path).startswith(".hdr") or not os.path.exists(path):
        return None
    found = os.stat(path)
    return f"{found.st_dev} {found.st_ino} {path.casefold()}"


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

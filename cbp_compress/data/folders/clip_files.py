"""A folder of recordings, with their transcripts in a metadata.csv or without."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import ClassVar, Self

from cbp_compress.data.classes import clean
from cbp_compress.data.folders.listing import entries, files_below, is_image
from cbp_compress.data.folders.splits import FEWEST_TO_SPLIT, ROLES, Splits, hold_out
from cbp_compress.data.folders.tables import Table, is_named, read_rows
from cbp_compress.data.sound import Clips, SoundForm
from cbp_compress.errors import InputError, some
from cbp_compress.progress import Report

_SUFFIXES = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3")
_OTHER_SOUND = (".m4a", ".aac", ".wma", ".webm", ".mp4", ".amr")
_TABLE = re.compile(r"metadata\.(csv|tsv|jsonl)", re.IGNORECASE)
_TEXT_COLUMN = r"((normali[sz]ed|raw)[ _-]?)?(transcript(ion)?|text|sentence)s?"
_LOOKED_AT = 20  # files, which tell whether a folder is one of sound


def is_sound(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def is_clip_data(root: Path) -> bool:
    if not root.is_dir():
        return is_sound(root.name)
    names = (x for x in files_below(root) if is_sound(x) or is_image(x) or x.lower().endswith(_OTHER_SOUND))
    first = [name for _, name in zip(range(_LOOKED_AT), names, strict=False)]
    return 2 * sum(map(is_image, first)) < len(first)  # an album has its cover


def _transcripts(path: Path, clips: Sequence[Path], column: str | None) -> dict[Path, str]:
    """A row names its recording by its path from the table's folder, with or without its suffix and its folders."""
    named = dict[str, set[Path]]()
    for clip in clips:
        relative = PurePosixPath(clean(clip.relative_to(path.parent).as_posix()).casefold())
        for name in (relative, relative.with_suffix(""), relative.name, relative.stem):
            named.setdefault(str(name), set()).add(clip)

    def clips_in(cell: str) -> set[Path]:
        given = PurePosixPath(cell.replace("\\", "/").casefold())
        return named.get(str(given)) or named.get(given.name, set())

    rows = read_rows(path)
    if (first := next((n for n, row in enumerate(rows) if any(map(clips_in, row.cells))), None)) is None:
        raise InputError(f"{path} names none of the recordings beside it. Give it the columns file_name and text.")
    header = next((x.cells for x in reversed(rows[:first]) if sum(map(bool, x.cells)) > 1), [])
    table = Table.of(path, header, rows[first:])
    files = next(place for place, cell in enumerate(rows[first].cells) if clips_in(cell))
    others = [place for place in range(len(table.columns)) if place != files and not table.is_idle(place)]
    texts = table.label_column(others, column, _TEXT_COLUMN)
    if (texts := table.only(others) if texts is None else texts) is None or is_named(table.names[texts], "speaker.*"):
        raise InputError(f"{path} has no column of transcripts. Add one, named text, or take the table away.")
    found = dict[Path, str]()
    for line, name, text, row in zip(
        table.lines, table.columns[files], table.columns[texts], rows[first:], strict=True
    ):
        if header and any(row.cells[len(header) :]):
            raise InputError(f"{path}, line {line}, has more cells than its header. Quote a text with the delimiter.")
        if len(matches := clips_in(name)) != 1 or matches <= found.keys():
            fault = "is named twice" if len(matches) == 1 else "fits several files" if matches else "does not exist"
            raise InputError(f"{path}, line {line}: {name} {fault}. Correct or delete that line.")
        found[min(matches)] = text
    return found


@dataclass(frozen=True)
class ClipFolder:
    paths: list[Path]
    transcripts: dict[Path, str] | None

    @classmethod
    def read(cls, root: Path, column: str | None) -> Self:
        files = [root / name for name in files_below(root)] if root.is_dir() else [root]
        if others := [path.name for path in files if path.suffix.lower() in _OTHER_SOUND]:
            raise InputError(f"{root} has {some(others)}, which cannot be read. Convert them to WAV, FLAC, Ogg or MP3.")
        if not (paths := [path for path in files if is_sound(path.name)]):
            raise InputError(f"{root} holds no recordings. Give it some WAV, FLAC, Ogg or MP3 files.")
        tables, found = [path for path in files if _TABLE.fullmatch(path.name)], dict[Path, str]()
        for table in tables:
            found |= _transcripts(table, [path for path in paths if path.is_relative_to(table.parent)], column)
        if tables and (lacking := [path.name for path in paths if path not in found]):
            raise InputError(f"{tables[0]} has no transcript for {some(lacking)}. Add them, or move those files away.")
        return cls(paths, found or None)

    def clips(self, form: SoundForm) -> Clips:
        return Clips.of([window for path in self.paths for window in form.windows(path)], self.transcripts)


@dataclass(frozen=True)
class ClipData:
    """As splits.Data."""

    root: Path
    train: ClipFolder | None
    rest: ClipFolder
    form: SoundForm | None = None  # of the model, once that is known
    holds: ClassVar[str] = "sound"
    has_labels: ClassVar[bool] = False

    @classmethod
    def find(cls, root: Path, report: Report, *, training: bool, column: str | None = None) -> Self:
        inside = entries(root) if root.is_dir() else []
        patterns = ROLES | {"val": f"{ROLES['val']}|dev"}
        splits = {role: Path(x.path) for role, y in patterns.items() for x in inside if re.fullmatch(y, x.name, re.I)}
        if not splits:
            return cls(root, None, ClipFolder.read(root, column))
        if any(_TABLE.fullmatch(x.name) for x in inside):
            raise InputError(f"{root} has splits, and one table for them all. Give each its own metadata.csv.")
        role = next(role for role in ("val", "test", "train") if role in splits)
        if role == "val" and "test" in splits:
            report(f"Validating on {splits['val']}. {splits['test'].name} is left alone.")
        has_train = training and role != "train" and "train" in splits
        train = ClipFolder.read(splits["train"], column) if has_train else None
        return cls(root, train, ClipFolder.read(splits[role], column))

    def of(self, form: SoundForm) -> Self:
        return replace(self, form=form)

    def fingerprint(self) -> str:
        folders = [x for x in (self.train, self.rest) if x]
        parts = [[(y.name, y.stat().st_size, (x.transcripts or {}).get(y)) for y in x.paths] for x in folders]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

    def for_validation(self, outputs: int, classes: Sequence[str]) -> Clips:
        assert self.form
        return self.rest.clips(self.form)

    def for_training(self, outputs: int, classes: Sequence[str], seed: int, report: Report) -> Splits:
        assert self.form
        clips = self.rest.clips(self.form)
        if self.train:
            return Splits(self.train.clips(self.form), clips, ())
        if len(recordings := clips.recordings()) < FEWEST_TO_SPLIT:  # a part of a recording has no transcript
            clips, recordings = replace(clips, transcripts=None), []
        train, held = hold_out(clips, seed, recordings)
        report(f"{self.root} has no validation split: holding out {len(held.recordings())} recordings (seed {seed}).")
        return Splits(train, held, ())

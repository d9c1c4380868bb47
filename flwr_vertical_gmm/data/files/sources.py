"""Finding the files behind a path, and unpacking them within the limits."""

import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePath, PurePosixPath

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.columns.names import listed, tidy
from flwr_vertical_gmm.errors import InputError

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", ".zip", ".xlsx", ".xlsm", ".xls"} | {
    ".parquet",
    ".pq",
}
# These often lie beside the tables that were made of them, so they count only where none does.
_FALLBACKS = ({".nc", ".nc4"}, {".json", ".jsonl"})
_NOT_DATA = re.compile(r"(?i)(readme|licen[cs]e|attribution|notes|capacit(y|ies))\b")
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_PERIOD = re.compile(
    rf"(?i)(?<!\d)(?:19|20)\d\d(?:[-_.]?(?:[01]\d(?:[-_.]?\d\d)?(?:\d{{4,6}}|T[\d:-]+Z?)?|q[1-4]|\d))?(?!\d)"
    rf"|(?<!\d)[01]\d[-.](?:19|20)\d\d(?!\d)|(?<![a-z]){_MONTH}(?=[-_ .]*(?:\d|$))| \(\d+\)$"
)
_DEEPEST = 3
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


@dataclass(frozen=True)
class File:
    """An unpacked file. `label` names the farm if nothing inside does."""

    name: str
    label: str
    content: bytes


def read_files(source: str | Path, notices: list[str], skip: Sequence[Path] = ()) -> Iterator[File]:
    """Yield the files of a path, a folder or a pattern, other than `skip`, in order of name."""
    paths = data_paths(source, notices, skip)
    yield from unpacked(str(source), paths, _content, notices)


def unpacked(
    source: str,
    paths: Iterable[tuple[Path, str]],
    content: Callable[[Path], bytes],
    notices: list[str],
) -> Iterator[File]:
    """Yield the files in `paths`, with each archive's members in its place."""
    room = _Room(source)
    for path, label in paths:
        try:
            yield from _unpacked(File(str(path), label, content(path)), room, notices, 0)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check its permissions.") from error


def folder_label(file: File) -> str:
    """The name, without any period, of the nearest folder or archive that is not the label."""
    found = (_label(PurePath(each.name), "") for each in Path(file.name).absolute().parents)
    return next((each for each in found if each not in ("farm", file.label)), "farm")


def _content(path: Path) -> bytes:
    limits.check(str(path), path.stat().st_size, limits.FILE_BYTES, "bytes in a file")
    return path.read_bytes()


@dataclass
class _Room:
    """What one source has used of the limits, over all its files and archives."""

    source: str
    size: int = 0
    files: int = 0

    def check(self, size: int) -> None:
        limits.check(self.source, self.size + size, limits.UNPACKED_BYTES, "unpacked bytes")

    def spend(self, size: int) -> None:
        self.check(size)
        self.size += size
        self.files += 1
        limits.check(self.source, self.files, limits.FILES, "files")


def data_paths(
    source: str | Path, notices: list[str], skip: Sequence[Path] = ()
) -> list[tuple[Path, str]]:
    """The data files of a path, a folder or a pattern, each with its label."""
    source = Path(source).expanduser()
    if source.is_file():
        return [(source, _label(source, source.absolute().parent.name))]
    found: Iterable[Path]
    if source.is_dir():
        found = source.rglob("*")
    elif source.exists():
        raise InputError(f"{source}: it is a pipe or a device. Save the data to a file first.")
    else:
        root = next(parent for parent in source.absolute().parents if parent.is_dir())
        pattern = str(source.absolute().relative_to(root))
        names = glob.iglob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        start = next((parent for parent in source.parents if parent.is_dir()), root)
        found = (start / name for name in names)
    paths = sorted(islice(found, limits.FILES + 1))
    limits.check(str(source), len(paths), limits.FILES, "files")
    root = root_of(source)
    others = {each.expanduser().resolve() for each in skip}
    files = [
        path.relative_to(root)
        for path in paths
        if path.is_file() and not (others and path.resolve() in others)
    ]
    if not (kept := _data_files(str(source), files, notices)):
        cause = "it holds no data file" if source.is_dir() else "there is no such file"
        raise InputError(f"{source}: {cause}. Give a CSV, xlsx or Parquet file, or their folder.")
    return [(root / path, _label(path, root.absolute().name)) for path in kept]


def root_of(source: str | Path) -> Path:
    """The folder that holds all of a source's files."""
    path = Path(source).expanduser()
    return next((each for each in (path, *path.parents) if each.is_dir()), Path())


def _data_files(place: str, paths: Iterable[PurePath], notices: list[str]) -> list[PurePath]:
    hidden = (".", "~$", "__MACOSX")
    shown = [path for path in paths if not any(part.startswith(hidden) for part in path.parts)]
    named = [path for path in shown if not _NOT_DATA.match(path.name)]
    kinds = ([e for e in named if e.suffix.lower() in kind] for kind in (_SUFFIXES, *_FALLBACKS))
    others = set(shown).difference(next(filter(None, kinds), ()))
    if len(shown) == 1:
        return shown
    if others:
        notices.append(f"{place}: left out as not being data: {listed(map(str, sorted(others)))}.")
    return [path for path in shown if path not in others]


def _label(path: PurePath, fallback: str) -> str:
    """A file's name without its period: `north_2024-01.csv` and `north/2024-01.csv` are north."""
    stem = path.name
    while PurePath(stem).suffix.lower() in _SUFFIXES.union(*_FALLBACKS):
        stem = PurePath(stem).stem
    for name in (stem, *reversed(path.parent.parts[-2:])):
        if label := label_of(name):
            return label
    return fallback or "farm"


def label_of(name: str) -> str:
    return tidy(_PERIOD.sub(" ", name)).strip(" _-./")


def _unpacked(file: File, room: _Room, notices: list[str], depth: int) -> Iterator[File]:
    limits.check(file.name, depth, _DEEPEST, "archives inside each other")
    try:
        if file.content.startswith(b"\x1f\x8b"):
            inner = File(file.name, file.label, _gunzip(file.content, room))
            yield from _unpacked(inner, room, notices, depth + 1)
        elif file.content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from _unzip(file, room, notices, depth)
        else:
            room.spend(len(file.content))
            yield file
    except _DAMAGE as error:
        raise InputError(
            f"{file.name}: the archive is damaged or locked ({error}). "
            "Fetch it again, or unpack it and give the files."
        ) from error


def _gunzip(content: bytes, room: _Room) -> bytes:
    # The size in a gzip trailer wraps and can be wrong, so count before keeping anything.
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        while stream.read(1 << 20):
            room.check(stream.tell())
        stream.seek(0)
        return stream.read()


def _unzip(file: File, room: _Room, notices: list[str], depth: int) -> Iterator[File]:
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        members = {PurePosixPath(each.filename): each for each in archive.infolist()}
        size = sum(member.file_size for member in archive.infolist())
        room.check(size)
        if "[Content_Types].xml" in archive.namelist():
            room.spend(size)
            yield file
            return
        paths = sorted(path for path, member in members.items() if not member.is_dir())
        if not (kept := _data_files(file.name, paths, notices)):
            raise InputError(f"{file.name}: it holds no data file. Pack CSV, xlsx or Parquet.")
        for path in kept:
            member = members[PurePosixPath(path)]
            with archive.open(member) as stream:
                content = stream.read(member.file_size)
            label = _label(path, file.label) if len(kept) > 1 else file.label
            yield from _unpacked(
                File(f"{file.name}/{path}", label, content), room, notices, depth + 1
            )

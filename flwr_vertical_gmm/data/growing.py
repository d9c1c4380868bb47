"""Reading files that another program keeps writing to: whole lines only, and only recent ones.

A `Look` reads the bytes. Of a long text file it takes the first lines, which hold the header and
settle how dates and numbers are written, and the last ones. A farm's output is in order of time, so
`GrowingSource` takes ever more of its end until that is enough. Weather runs may come in any order,
so their reader starts from a bookmark that it has left at the first recent line.
"""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.files.decoding import line_codec
from flwr_vertical_gmm.data.files.last_line import LineShape, unended_line
from flwr_vertical_gmm.data.files.sources import File, data_paths, unpacked
from flwr_vertical_gmm.data.files.text_table import Places
from flwr_vertical_gmm.data.time.steps import PATTERN
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso

# How long a file must have rested before an unended last line of each shape is trusted.
_REST_SECONDS = {
    LineShape.WHOLE: 0.0,
    LineShape.OPEN: 2.0,
    LineShape.SHORT: 60.0,
    LineShape.CUT: np.inf,
}
_LONGEST_WAIT = _REST_SECONDS[LineShape.OPEN]
_FIRST_WINDOW, _GROWTH = 1 << 16, 4
# Rows next to a cut may lie in a repeated hour, which takes the rows around it to settle.
_MARGIN = 2 * 3600
_SEAM_BYTES = 4096
_Version = tuple[int, int]
# Some rows' times, and where each row stands.
Origins = Sequence[tuple[Integers, Places]]


class _Bookmark(NamedTuple):
    """The byte at which a text file's recent lines begin, its first line, and the bytes before.

    While `header` and `seam` stay in their places, the file has only been added to.
    """

    offset: int = 0
    header: bytes = b""
    seam: bytes = b""

    def moved(self, content: bytes, line: int) -> "_Bookmark":
        """To a line of what was read from here, if that is plain text with its header first."""
        ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
        if not 2 < line <= len(ends) + 1 or b"\0" in content[:_SEAM_BYTES]:
            return self
        header, start = content[: ends[0]], int(ends[line - 2])
        # Titles, or a row of units, would be lost with the old lines.
        if not re.search(rb"\d{4}-\d\d-\d\d|\d{8}", content[ends[0] : ends[1]]):
            return self
        seam = (self.seam + content[len(header) : start])[-_SEAM_BYTES:]
        return _Bookmark((self.offset or len(header)) + start - len(header), header, seam)


@dataclass
class Watch:
    """What earlier readings showed of a source. Keep one for as long as the source is read.

    Attributes:
        ending: The files that have been seen to end their last line.
        newest: For each file as it then was, the time of its newest row.
    """

    ending: set[Path] = field(default_factory=set)
    newest: dict[Path, tuple[_Version, int]] = field(default_factory=dict)
    bookmarks: dict[Path, _Bookmark] = field(default_factory=dict)

    def unchanged(self, paths: Iterable[tuple[Path, str]]) -> dict[Path, int]:
        """Those files' newest times, where they still hold. Files that are gone are forgotten."""
        there = {path for path, _ in paths}
        self.newest = {path: each for path, each in self.newest.items() if path in there}
        self.bookmarks = {path: each for path, each in self.bookmarks.items() if path in there}
        return {path: last for path, (was, last) in self.newest.items() if was == _version(path)}


@dataclass
class GrowingSource:
    """One reading of a path, a folder or a pattern.

    `read` turns its files into one farm, and also gives the names of those that it opened.
    """

    source: str | Path
    watch: Watch
    separator: str | None
    read: Callable[[list[File], list[str]], tuple[Readings, set[str]]]

    def whole(self, notices: list[str]) -> Readings:
        look = Look(self.source, data_paths(self.source, notices), self.watch, self.separator)
        series = self._series(look, notices)[0]
        notices += look.cautions
        return series

    def recent(self, since: int, notices: list[str]) -> Readings:
        """At least the rows from `since` on, and the newest value."""
        paths = data_paths(self.source, [])
        old, window = self._old(paths, since), _FIRST_WINDOW
        while True:
            others = [each for each in paths if each[0] not in old]
            look = Look(self.source, others, self.watch, self.separator, window)
            try:
                series, opened = self._series(look, [])
                needed = min(since, newest_value(series)) - _MARGIN
                passed_over = max(old.values(), default=needed)
                if passed_over <= needed and look.covers(series.origins, opened, needed):
                    notices += look.cautions
                    return series
            except InputError:
                if not old and not look.head_lines:
                    raise
            old, window = old if look.head_lines else {}, window * _GROWTH

    def _old(self, paths: Sequence[tuple[Path, str]], since: int) -> dict[Path, int]:
        """The unchanged files that end before `since`, but for the first and last of a name."""
        unchanged, known = self.watch.unchanged(paths), dict[str, list[tuple[int, Path]]]()
        for path, label in paths:
            if path in unchanged:
                known.setdefault(label, []).append((unchanged[path], path))
        return {
            path: newest
            for files in known.values()
            for newest, path in sorted(files)[1:-1]
            if newest < since - _MARGIN
        }

    def _series(self, look: "Look", notices: list[str]) -> tuple[Readings, set[str]]:
        series, opened = self.read(look.files(notices), notices)
        look.remember(series.origins)
        return self._without_partial_sum(series, look.cautions), opened

    def _without_partial_sum(self, series: Readings, cautions: list[str]) -> Readings:
        """A turbine whose newest row has yet to be written must not count as zero."""
        farm = series.data
        if series.options.absent != "zero" or len(farm.times) < 2:
            return series
        before, last = (
            sum(int(time) in times[-2:] for times, _ in series.origins) for time in farm.times[-2:]
        )
        if last >= before:
            return series
        cautions.append(
            Caution(
                f"{self.source}: only {last} of {before} turbines have a row for "
                f"{iso(farm.times[-1])} so far, so that interval was left out."
            )
        )
        return replace(series, data=replace(farm, power=np.append(farm.power[:-1], np.nan)))


def newest_value(series: Readings) -> int:
    known = series.data.times[~np.isnan(series.data.power)]
    return int(known[-1] if len(known) else series.data.times[0])


@dataclass
class Look:
    """One reading of some files: from a bookmark, or `window` bytes of the end, or else whole.

    Attributes:
        patient: False is for tables of forecasts, where an earlier issue stands in for a row that
            is left out. It never waits, and takes a last line that could be whole.
        head_lines: For each file whose middle the window left out, the lines before that.
    """

    source: str | Path
    paths: Sequence[tuple[Path, str]]
    watch: Watch
    separator: str | None
    window: int | None = None
    patient: bool = True
    cautions: list[str] = field(default_factory=list)
    head_lines: dict[Path, int] = field(default_factory=dict)
    _versions: dict[Path, _Version] = field(default_factory=dict)
    _texts: dict[Path, bytes] = field(default_factory=dict)

    def files(self, notices: list[str]) -> list[File]:
        def content(path: Path) -> bytes:
            if line_codec(found := self._content(path)):
                self._texts[path] = found
            return found

        return list(unpacked(str(self.source), self.paths, content, notices))

    def remember(self, origins: Origins) -> None:
        """Tell the watch each file's newest time."""
        newest: dict[Path, int] = {}
        for path, times, _ in self._rows(origins):
            newest[path] = max(newest.get(path, 0), int(times.max()))
        for path in newest.keys() & self._versions.keys():
            self.watch.newest[path] = self._versions[path], newest[path]

    def bookmark(self, origins: Origins, since: int) -> None:
        """Have later looks pass over the lines and files that hold no row from `since` on."""
        self.watch.newest |= {path: (version, 0) for path, version in self._versions.items()}
        self.remember(origins)
        first: dict[Path, int] = {}
        for path, times, lines in self._rows(origins):
            if len(recent := lines[times >= since]) and path in self._texts:
                first[path] = int(recent.min(initial=first.get(path, recent[0])))
        for path, line in first.items():
            mark = self.watch.bookmarks.get(path, _Bookmark())
            self.watch.bookmarks[path] = mark.moved(self._texts[path], line)

    def covers(self, origins: Origins, opened: set[str], since: int) -> bool:
        """Whether each file is in order of time, and what the window left out of it is older."""
        seen = set()
        for path, times, lines in self._rows(origins):
            if path in self.head_lines:
                seen.add(path)
                in_head: Flags = lines <= self.head_lines[path]
                older, newer = sorted((times[in_head], times[~in_head]), key=lambda t: t[:1].sum())
                if not len(older) or older[-1] >= newer[0]:
                    return False
                if newer[: PATTERN + 1][-1] > since:  # The first few may have a garbled year.
                    return False
        return seen >= {path for path in self.head_lines if str(path) in opened}

    def _rows(self, origins: Origins) -> Iterator[tuple[Path, Integers, Integers]]:
        """For each origin and file, the times of its rows, and their lines."""
        paths = {path for path, _ in self.paths}
        for times, places in origins:
            for index in np.unique(places.file):
                inner = Path(re.sub(r", (?:sheet .*|line|row)$", "", places.files[index]))
                path = next(each for each in (inner, *inner.parents) if each in paths)
                yield path, times[places.file == index], places.line[places.file == index]

    def _content(self, path: Path) -> bytes:
        """The file without a last line that may still be being written."""
        content, version = self._ends(path)
        line, ending = unended_line(content, self.separator), self.watch.ending
        trusted = (LineShape.WHOLE,) if self.patient else (LineShape.WHOLE, LineShape.OPEN)
        may_wait = self.patient and path not in ending
        if line and may_wait and _REST_SECONDS[line.shape] <= _LONGEST_WAIT:
            wait = _REST_SECONDS[line.shape] - _age(version)
            time.sleep(min(max(wait, 0), _LONGEST_WAIT))
            if _version(path) == version:
                self._versions[path] = version
                return content
            content, version = self._ends(path)
            line = unended_line(content, self.separator)
        if line is None and self.patient:
            ending.add(path)
        elif (
            line
            and line.shape not in trusted
            and (path in ending or _age(version) < _REST_SECONDS[line.shape])
        ):
            self.cautions.append(
                Caution(
                    f"{path}: its last line has no line end and may still be being written, so it "
                    "was left out. If it is whole, end it with a line break."
                )
            )
            return content[: line.start]
        self._versions[path] = version
        return content

    def _ends(self, path: Path) -> tuple[bytes, _Version]:
        self.head_lines.pop(path, None)
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            size, version = status.st_size, (status.st_size, status.st_mtime_ns)
            if mark := self.watch.bookmarks.get(path):
                limits.check(str(path), size, limits.FILE_BYTES, "bytes in a file")
                header = file.read(len(mark.header))
                file.seek(mark.offset - len(mark.seam))
                if (header, file.read(len(mark.seam))) == (mark.header, mark.seam):
                    return header + file.read(), version
                del self.watch.bookmarks[path]
                file.seek(0)
            head = file.read(self.window // 2 if self.window else 0)
            if self.window and size > 2 * self.window and (codec := line_codec(head)):
                feed = "\n".encode(codec)
                start = file.seek((size - self.window) // len(feed) * len(feed))
                tail = file.read(size - start)
                cut, resume = head.rfind(feed), tail.find(feed)
                if min(cut, resume) >= 0 and not cut % len(feed) and not resume % len(feed):
                    self.head_lines[path] = head.count(feed)
                    return head[:cut] + tail[resume:], version
            limits.check(str(path), size, limits.FILE_BYTES, "bytes in a file")
            file.seek(0)
            return file.read(size), version


def _version(path: Path) -> _Version | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _age(version: _Version) -> float:
    return time.time() - version[1] / 1e9

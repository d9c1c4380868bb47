"""Reading files that another program keeps writing to: whole lines only, and only recent ones."""

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.readings import Readings
from flwr_vertical_gmm.data.files.decoding import line_codec
from flwr_vertical_gmm.data.files.last_line import Shape, unended_line
from flwr_vertical_gmm.data.files.sources import File, data_paths, unpacked
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso

# How long a file must have rested before an unended last line of each shape is trusted.
_REST_SECONDS = {Shape.WHOLE: 0.0, Shape.OPEN: 2.0, Shape.SHORT: 60.0, Shape.CUT: np.inf}
_LONGEST_WAIT = _REST_SECONDS[Shape.OPEN]
_FIRST_WINDOW, _GROWTH = 1 << 16, 4
# Rows next to a cut may lie in a repeated hour, which takes the rows around it to settle.
_MARGIN = 2 * 3600
_Version = tuple[int, int]


@dataclass
class Watch:
    """What earlier readings showed of a source. Keep one for as long as the source is read.

    Attributes:
        ending: The files that have been seen to end their last line.
        newest: For each file as it then was, the time of its newest row.
    """

    ending: set[Path] = field(default_factory=set)
    newest: dict[Path, tuple[_Version, int]] = field(default_factory=dict)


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
        look = _Look(self, data_paths(Path(self.source).expanduser(), notices), None)
        series = look.series(notices)
        notices += look.cautions
        return series

    def recent(self, since: int, notices: list[str]) -> Readings:
        """At least the rows from `since` on, and the newest value.

        It reads both ends of each long text file, since the first lines hold the header and
        settle how dates and numbers are written. It reads more until nothing recent can be missing.
        """
        paths = data_paths(Path(self.source).expanduser(), [])
        old, window = self._old(paths, since), _FIRST_WINDOW
        while True:
            look = _Look(self, [each for each in paths if each[0] not in old], window)
            try:
                series = look.series([])
                needed = min(since, newest_value(series)) - _MARGIN
                if look.covers(series, needed) and max(old.values(), default=needed) <= needed:
                    notices += look.cautions
                    return series
            except InputError:
                if not old and not look.head_lines:
                    raise
            old, window = old if look.head_lines else {}, window * _GROWTH

    def _old(self, paths: Sequence[tuple[Path, str]], since: int) -> dict[Path, int]:
        """The unchanged files that end before `since`, but for the first and last of a name."""
        known: dict[str, list[tuple[int, Path]]] = {}
        for path, label in paths:
            version, newest = self.watch.newest.get(path, (None, 0))
            if version is not None and version == _version(path):
                known.setdefault(label, []).append((newest, path))
        return {
            path: newest
            for files in known.values()
            for newest, path in sorted(files)[1:-1]
            if newest < since - _MARGIN
        }


def newest_value(series: Readings) -> int:
    known = series.data.times[~np.isnan(series.data.power)]
    return int(known[-1] if len(known) else series.data.times[0])


@dataclass
class _Look:
    """One attempt, which takes `window` bytes from the end of a long text file, or all of it.

    Attributes:
        head_lines: For each file whose middle was left out, the number of lines before that.
    """

    growing: GrowingSource
    paths: Sequence[tuple[Path, str]]
    window: int | None
    cautions: list[str] = field(default_factory=list)
    head_lines: dict[Path, int] = field(default_factory=dict)
    _opened: set[str] = field(default_factory=set)
    _versions: dict[Path, _Version] = field(default_factory=dict)

    def series(self, notices: list[str]) -> Readings:
        source = str(self.growing.source)
        files = list(unpacked(source, self.paths, self._content, notices))
        series, self._opened = self.growing.read(files, notices)
        newest: dict[Path, int] = {}
        for path, times, _ in self._rows(series):
            newest[path] = max(newest.get(path, 0), int(times[-1]))
        for path, latest in newest.items():
            if path in self._versions:
                self.growing.watch.newest[path] = self._versions[path], latest
        return self._without_partial_sum(series)

    def _without_partial_sum(self, series: Readings) -> Readings:
        """A turbine whose newest row has yet to be written must not count as zero."""
        farm = series.data
        if series.options.absent != "zero" or len(farm.times) < 2:
            return series
        before, last = (
            sum(int(time) in times[-2:] for times, _ in series.origins) for time in farm.times[-2:]
        )
        if last >= before:
            return series
        self.cautions.append(
            Caution(
                f"{self.growing.source}: only {last} of {before} turbines have a row for "
                f"{iso(farm.times[-1])} so far, so that interval was left out."
            )
        )
        return replace(series, data=replace(farm, power=np.append(farm.power[:-1], np.nan)))

    def covers(self, series: Readings, since: int) -> bool:
        """Whether each file is in order of time, and what was left out of it is older."""
        seen = set()
        for path, times, lines in self._rows(series):
            if path in self.head_lines:
                seen.add(path)
                in_head: Flags = lines <= self.head_lines[path]
                older, newer = sorted((times[in_head], times[~in_head]), key=lambda t: t[:1].sum())
                if not len(older) or older[-1] >= newer[0] or newer[0] > since:
                    return False
        return seen >= {path for path in self.head_lines if str(path) in self._opened}

    def _rows(self, series: Readings) -> Iterator[tuple[Path, Integers, Integers]]:
        """For each turbine and file, the times of its rows in order, and their lines."""
        paths = {path for path, _ in self.paths}
        for times, places in series.origins:
            for index in np.unique(places.file):
                inner = Path(re.sub(r", (?:sheet .*|line|row)$", "", places.files[index]))
                path = next(each for each in (inner, *inner.parents) if each in paths)
                yield path, times[places.file == index], places.line[places.file == index]

    def _content(self, path: Path) -> bytes:
        """The file without a last line that may still be being written."""
        content, version = self._ends(path)
        line = unended_line(content, self.growing.separator)
        ending = self.growing.watch.ending
        if line and path not in ending and _REST_SECONDS[line.shape] <= _LONGEST_WAIT:
            wait = _REST_SECONDS[line.shape] - _age(version)
            time.sleep(min(max(wait, 0), _LONGEST_WAIT))
            if _version(path) == version:
                self._versions[path] = version
                return content
            content, version = self._ends(path)
            line = unended_line(content, self.growing.separator)
        if line is None:
            ending.add(path)
        elif line.shape is not Shape.WHOLE and (
            path in ending or _age(version) < _REST_SECONDS[line.shape]
        ):
            self.cautions.append(_left_out(path))
            return content[: line.start]
        self._versions[path] = version
        return content

    def _ends(self, path: Path) -> tuple[bytes, _Version]:
        self.head_lines.pop(path, None)
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            size, version = status.st_size, (status.st_size, status.st_mtime_ns)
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


def without_cut_line(file: File, separator: str | None, notices: list[str]) -> File:
    """The file without a last line that looks cut short. Unlike `GrowingSource`, it never waits.

    This is for tables of forecasts, where an earlier issue stands in for a row that is left out.
    """
    version, line = _version(Path(file.name)), unended_line(file.content, separator)
    if not version or not line or line.shape in (Shape.WHOLE, Shape.OPEN):
        return file
    if _age(version) >= _REST_SECONDS[line.shape]:
        return file
    notices.append(_left_out(Path(file.name)))
    return replace(file, content=file.content[: line.start])


def _left_out(path: Path) -> Caution:
    return Caution(
        f"{path}: its last line has no line end and may still be being written, so it was left "
        "out. If it is whole, end it with a line break."
    )


def _version(path: Path) -> _Version | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _age(version: _Version) -> float:
    return time.time() - version[1] / 1e9

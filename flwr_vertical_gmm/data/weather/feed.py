"""A live farm's weather files, read again for each forecast at a cost that does not grow."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.files.sources import File, data_paths, read_files
from flwr_vertical_gmm.data.growing import without_cut_line
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.weather.reading import WeatherReader, joined
from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.weather.table import Rows
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError

# A forecast also reads the weather of some hours before its issue time.
_LOOK_BACK = 2 * 86_400
_SEAM_BYTES = 4096


class _Bookmark(NamedTuple):
    """How much of a file can be passed over, since it holds only old runs.

    Attributes:
        state: Its size and time of change when it was read.
        spent: Whether it held nothing recent, so that it need not be opened until it changes.
        offset: The byte at which its recent lines begin, or 0 to read all of it.
        header: Its first line.
        seam: The bytes before `offset`. While they stay there, the file has only been added to.
    """

    state: tuple[int, int]
    spent: bool
    offset: int = 0
    header: bytes = b""
    seam: bytes = b""


class WeatherFeed:
    """One farm's weather runs in a file, folder or pattern that keeps growing.

    Args:
        source: The file, folder or pattern.
        farm: The farm's name, by which its rows are found among those of others.
        delay: Seconds from a run's issue time until the farm has it.
        options: How to read the files. `farm` is the farm's name in them, if that differs.
    """

    def __init__(
        self, source: str | Path, farm: str, delay: int = 0, options: ReadOptions | None = None
    ) -> None:
        self._source, self._farm, self._delay = Path(source).expanduser(), farm, delay
        self._options = options or ReadOptions()
        self._bookmarks: dict[Path, _Bookmark] = {}
        self._since = 0
        # What the whole source showed: the farm's name in it, and whether its rows carry that.
        self._alias, self._named = farm, False

    def read(self, since: int | None = None) -> tuple[WeatherRuns, tuple[str, ...]]:
        """The runs, and the assumptions made in reading them.

        With `since`, the runs are those that forecasts from that issue time onward can use. Files
        and lines that an earlier call found to be older are then not read again.
        """
        notices: list[str] = []
        with scoped(WEATHER_SCOPE):
            runs = None
            if since is not None and self._bookmarks and since >= self._since:
                # Whatever is wrong is reported from the whole files, with the right line numbers.
                with suppress(InputError, OSError):
                    runs = self._read_recent(since)
            if runs is None:
                runs = self._read_all(since, notices)
        if since is not None:
            runs = runs.take(runs.target_times >= since - _LOOK_BACK)
        return runs, tuple(dict.fromkeys(notices))

    def _read_all(self, since: int | None, notices: list[str]) -> WeatherRuns:
        self._bookmarks, states = {}, self._states()
        files = self._finished(read_files(self._source, notices), states, notices)
        reader = WeatherReader(str(self._source), [self._farm], self._options, notices)
        reader.read(files)
        runs = reader.runs(self._delay)[self._farm]
        self._alias, self._named = reader.aliases[0], self._farm in reader.parts
        if since is not None:
            self._mark(reader, files, states, since)
        return runs

    def _read_recent(self, since: int) -> WeatherRuns | None:
        """None if the recent lines cannot be read apart from the rest."""
        states = self._states()
        self._bookmarks = {path: mark for path, mark in self._bookmarks.items() if path in states}
        unread = {
            path: state
            for path, state in states.items()
            if not (mark := self._bookmarks.get(path)) or not mark.spent or mark.state != state
        }
        files = self._finished((f for path in unread for f in self._recent_part(path)), unread, [])
        options = replace(self._options, farm=self._alias)
        reader = WeatherReader(str(self._source), [self._farm], options, [])
        reader.read(files)
        if not all(rows.dates_are_plain for rows in self._own(reader)):
            return None
        if self._farm in reader.parts and not self._named:
            return None
        self._mark(reader, files, unread, since)
        return joined(str(self._source), self._own(reader), self._delay)

    def _finished(
        self, files: Iterable[File], states: dict[Path, tuple[int, int]], notices: list[str]
    ) -> list[File]:
        """A file's state is then that of the part taken, so that the rest is looked at again."""
        found = []
        for file in files:
            found.append(without_cut_line(file, self._options.separator, notices))
            if (path := Path(file.name)) in states:
                size, changed = states[path]
                states[path] = size - len(file.content) + len(found[-1].content), changed
        return found

    def _states(self) -> dict[Path, tuple[int, int]]:
        states = {}
        for path, _ in data_paths(self._source, []):
            with suppress(OSError):
                found = path.stat()
                states[path] = found.st_size, found.st_mtime_ns
        return states

    def _own(self, reader: WeatherReader) -> list[Rows]:
        return reader.parts.get(self._farm if self._named else None, [])

    def _recent_part(self, path: Path) -> Iterator[File]:
        if (mark := self._bookmarks.get(path)) and mark.offset:
            limits.check(str(path), path.stat().st_size, limits.FILE_BYTES, "bytes in a file")
            with path.open("rb") as file:
                header = file.read(len(mark.header))
                file.seek(mark.offset - len(mark.seam))
                if header == mark.header and file.read(len(mark.seam)) == mark.seam:
                    yield File(str(path), path.stem, header + file.read())
                    return
        self._bookmarks.pop(path, None)
        yield from read_files(path, [])

    def _mark(
        self,
        reader: WeatherReader,
        files: Sequence[File],
        states: dict[Path, tuple[int, int]],
        since: int,
    ) -> None:
        """Note where the recent rows begin in each of the files just read."""
        self._since, own = since, self._own(reader)
        if not all(rows.dates_are_plain for rows in own):
            return
        first_lines: dict[str, int] = {}
        for rows in own:
            places = rows.places.take(np.flatnonzero(rows.target_times >= since - _LOOK_BACK))
            for number in np.unique(places.file):
                name, line = (
                    reader.origins[places.files[number]],
                    places.line[places.file == number],
                )
                first_lines[name] = int(line.min(initial=first_lines.get(name, line[0])))
        # The name of a file in an archive begins with the archive's.
        recent = {each for name in first_lines for each in (Path(name), *Path(name).parents)}
        contents = {file.name: file.content for file in files}
        for path, state in states.items():
            earlier = self._bookmarks.get(path, _Bookmark(state, spent=False))
            mark = earlier._replace(state=state, spent=path not in recent)
            if str(path) in first_lines and (mark.offset or len(contents[str(path)]) == state[0]):
                mark = _moved(mark, contents[str(path)], first_lines[str(path)])
            self._bookmarks[path] = mark


def _moved(mark: _Bookmark, content: bytes, line: int) -> _Bookmark:
    """The bookmark at a line of what was just read, if that is plain text with its header first."""
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n")) + 1
    if not 2 < line <= len(ends) + 1 or b"\0" in content[:_SEAM_BYTES]:
        return mark
    header, start = content[: ends[0]], int(ends[line - 2])
    # Titles, or a row of units, would be lost with the old lines.
    if not re.search(rb"\d{4}-\d\d-\d\d|\d{8}", content[ends[0] : ends[1]]):
        return mark
    seam = (mark.seam + content[len(header) : start])[-_SEAM_BYTES:]
    offset = (mark.offset or len(header)) + start - len(header)
    return mark._replace(offset=offset, header=header, seam=seam)

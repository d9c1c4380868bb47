"""A live farm's weather files, read again for each forecast at a cost that does not grow."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flwr_vertical_gmm.data.files.sources import data_paths
from flwr_vertical_gmm.data.growing import Look, Watch
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.runs.sorter import RunSorter
from flwr_vertical_gmm.data.runs.tables import Rows, RunSource, joined
from flwr_vertical_gmm.data.weather.reading import weather_of
from flwr_vertical_gmm.data.weather.runs import WEATHER_SCOPE, WeatherRuns
from flwr_vertical_gmm.data.weather.table import read_rows
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError

# A forecast also reads the weather of some hours before its issue time.
_LOOK_BACK = 2 * 86_400


class WeatherFeed:
    """One farm's weather runs in a file, folder or pattern that keeps growing.

    Args:
        source: The file, folder or pattern.
        farm: The farm's name, by which its rows are found among those of others.
        delay: Seconds from a run's issue time until the farm has it.
        options: How to read the files. `farm` is the farm's name in them, if that differs.
        sisters: The owner's other farms, whose files must not stand in for this farm's.
    """

    def __init__(
        self,
        source: str | Path,
        farm: str,
        delay: int = 0,
        options: ReadOptions | None = None,
        sisters: Sequence[str] = (),
    ) -> None:
        self._source, self._farm, self._delay = Path(source).expanduser(), farm, delay
        self._options, self._sisters, self._watch = options or ReadOptions(), sisters, Watch()
        # The issue time that the watch's bookmarks are for, if it has any.
        self._since: int | None = None
        # What the whole source showed: the farm's name in it, and whether its rows carry that.
        self._alias, self._named = farm, False
        self._columns: set[str] = set()

    def read(self, since: int | None = None) -> tuple[WeatherRuns, tuple[str, ...]]:
        """The runs, and the assumptions made in reading them.

        With `since`, the runs are those that forecasts from that issue time onward can use. Files
        and lines that an earlier call found to be older are then not read again.
        """
        notices: list[str] = []
        with scoped(WEATHER_SCOPE):
            runs = None
            if since is not None and self._since is not None and since >= self._since:
                # Whatever is wrong is reported from the whole files, with the right line numbers.
                with suppress(InputError, OSError):
                    runs = self._read_recent(since)
            if runs is None:
                runs = self._read_all(since, notices)
        if since is not None:
            runs = runs.take(runs.target_times >= since - _LOOK_BACK)
        return runs, tuple(dict.fromkeys(notices))

    def _read_all(self, since: int | None, notices: list[str]) -> WeatherRuns:
        self._since, self._watch = None, Watch()
        look, reader = self._look(data_paths(self._source, notices), self._options, notices)
        runs = weather_of(reader, self._delay)[self._farm]
        self._columns = set(runs.columns)
        self._alias, self._named = reader.aliases[0], self._farm in reader.parts
        if since is not None:
            self._mark(look, self._own(reader), since)
        return runs

    def _read_recent(self, since: int) -> WeatherRuns | None:
        """None if the recent lines cannot be read apart from the rest."""
        paths = data_paths(self._source, [])
        newest = self._watch.unchanged(paths)
        paths = [each for each in paths if newest.get(each[0], since) >= since - _LOOK_BACK]
        look, reader = self._look(paths, replace(self._options, farm=self._alias), [])
        own, newly_named = self._own(reader), self._farm in reader.parts and not self._named
        if newly_named or not self._mark(look, own, since):
            return None
        # A column's name can depend on other rows, as a height's does on there being several.
        runs = joined(str(self._source), own, self._delay)
        return runs if runs.columns.keys() <= self._columns else None

    def _look(
        self, paths: Sequence[tuple[Path, str]], options: ReadOptions, notices: list[str]
    ) -> tuple[Look, RunSorter]:
        look = Look(self._source, paths, self._watch, options.separator, patient=False)
        reader = RunSorter(
            RunSource(str(self._source), options, notices), [self._farm], read_rows, self._sisters
        )
        reader.read(look.files(notices))
        notices += look.cautions
        return look, reader

    def _own(self, reader: RunSorter) -> list[Rows]:
        return reader.parts.get(self._farm if self._named else None, [])

    def _mark(self, look: Look, own: Sequence[Rows], since: int) -> bool:
        """Leave bookmarks, unless a date can be read only beside the older ones."""
        if plain := all(rows.times.dates_are_plain for rows in own):
            look.bookmark([(rows.target_times, rows.places) for rows in own], since - _LOOK_BACK)
            self._since = since
        return plain

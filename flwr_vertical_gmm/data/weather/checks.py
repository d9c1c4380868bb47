"""Catching weather that reads without an error and is wrong all the same."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from flwr_vertical_gmm.arrays import Flags, Floats
from flwr_vertical_gmm.data.assembly.plausibility import sentinels
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.time.stamps import DAY
from flwr_vertical_gmm.data.weather.runs import WeatherRuns
from flwr_vertical_gmm.data.weather.wind import meaning, smooth_form
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.notices import Caution
from flwr_vertical_gmm.settings.layout import iso

# In any unit, wind beyond this is a stand-in for a missing value.
_PLAUSIBLE = {"speed": (0, 500), "direction": (-360, 720), "u": (-500, 500), "v": (-500, 500)}
_NINES = [99, 99.9, 99.99]
# A knot, the unit nearest to m/s, is 0.51 of it. Seasons are too gradual to pass for such a jump.
_LEAST_JUMP, _SURE = 1.7, 8.0
_ENOUGH_TARGETS = 50


def coded(name: str, values: Floats) -> Flags:
    """Where a column holds a code for a missing value."""
    if (found := meaning(name)) is None:
        return sentinels(values, None)
    least, most = _PLAUSIBLE[found.kind]
    odd: Flags = (values < least) | (values > most)
    # No wind leaps to a value that far from all others, and least of all again and again.
    for sign in (-1,) if found.kind == "direction" else (-1, 1):
        signed = np.nan_to_num(sign * values)
        top = signed == (peak := signed.max(initial=0))
        if peak >= 50 and peak > 1.5 * signed[~top].max(initial=0):
            odd |= top & (np.isclose(peak, _NINES).any() or 3 <= top.sum() < top.size / 2)
    return odd


def missing_remedy(text: str) -> str:
    return f"looks like a code for a missing value. If it is, give {option('missing', text)}."


def doubts(place: str, runs: WeatherRuns) -> Iterator[str]:
    speeds = {k: v for k, v in smooth_form(runs.columns).items() if k.startswith("speed ")}
    found = [*_ended(runs), *(text for each in speeds.values() for text in _jump(runs, each))]
    for text in dict.fromkeys([*found, *hindsight(runs, speeds or runs.columns)]):
        yield Caution(f"{place}: {text}")


def _ended(runs: WeatherRuns) -> Iterator[str]:
    """Columns that stop long before the last run, and that no column of the same wind goes on."""
    spans = {
        name: runs.issue_times[~np.isnan(each)][[0, -1]] for name, each in runs.columns.items()
    }
    going = [name for name, (_, end) in spans.items() if end >= runs.issue_times[-1] - 2 * DAY]
    for name, (start, end) in spans.items():
        if name in going or (meaning(name) and meaning(name) in map(meaning, going)):
            continue
        text = f"its column {names.quoted(name)} ends with the run of {iso(end)}"
        later = [each for each in going if spans[each][0] > start]
        kinds = [each for each in later if (meaning(each) or [0])[0] == (meaning(name) or [0])[0]]
        if later := kinds or later:
            yield (
                f"{text}, and {names.listed(later)} came later. If one is the same in the same "
                f"unit, give {option('rename', f'{later[0]}={name}')}."
            )
        else:
            yield f"{text}. Export it for later runs too, or pick others with {option('extras')}."


def _jump(runs: WeatherRuns, speeds: Floats) -> Iterator[str]:
    """A lasting change of the wind's level by a factor, as from a new unit under the old name."""
    daily = pd.Series(speeds).groupby(runs.issue_times // DAY).mean()
    days, levels = daily.index[daily > 0], np.log(daily[daily > 0].to_numpy())
    if (count := len(levels)) < 10:
        return
    before = np.arange(1, count)
    sums = np.cumsum(levels - levels.mean())[:-1]
    weights = np.sqrt(before * (count - before) / count)
    cut = int(np.abs(sums / weights).argmax())
    jump = -sums[cut] / weights[cut] ** 2
    scatter = np.sqrt(max(levels.var() - jump**2 * weights[cut] ** 2 / count, 1e-12))
    if abs(jump) > np.log(_LEAST_JUMP) and abs(jump) * weights[cut] > _SURE * scatter:
        yield (
            f"from {iso(int(days[cut + 1]) * DAY)} its wind is {np.exp(jump):.2g} times as "
            "strong as before. If its unit changed, put the later runs in a file whose header "
            "names it, as in speed (km/h)."
        )


def hindsight(runs: WeatherRuns, columns: Mapping[str, Floats]) -> Iterator[str]:
    """Runs that never revise each other are one series, copied under many issue times."""
    for values in list(columns.values())[:1]:
        rows = pd.DataFrame({"issued": runs.issue_times, "value": values}, runs.target_times)
        targets = rows.dropna().groupby(level=0)
        oldest, newest = targets.first(), targets.last()
        apart = newest["issued"] - oldest["issued"] >= DAY / 2
        same = oldest["value"][apart & (newest["value"] == oldest["value"])]
        if apart.sum() >= _ENOUGH_TARGETS and len(same) > 0.9 * apart.sum() and same.nunique() > 9:
            yield (
                "runs issued 12 hours or more apart give the very same values, which is too good "
                "for a forecast. Give the runs as they were issued, and not measurements or a "
                "reanalysis: a model that learns from those trusts them too much."
            )

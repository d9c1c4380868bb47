"""Telling a farm's owner that forecasts were made without weather, extras or a bought forecast."""

import logging

from flwr_vertical_gmm.arrays import Flags, Integers
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.stages.implied import uses_weather

_LOG = logging.getLogger(__name__)
_NEW_OUTAGE_SECONDS = 2 * 86_400
# For each farm, its model and the latest issue time that lacked weather. A live service forecasts
# one time after another, and would otherwise repeat the warning at each.
_latest_lack: dict[str, tuple[bytes, int]] = {}


def warn_of_lack(farm: str, fitted: Arrays, times: Integers, lacking: Flags) -> None:
    """Lacking weather is reported once for each outage."""
    if not lacking.any():
        return
    what = "extras or outside forecast"
    if uses_weather(fitted):
        has_others = len(fitted["extra_names"]) or len(fitted["outside_levels"])
        what, model = (
            f"weather, {what}" if has_others else "weather",
            fitted["typical_change"].tobytes(),
        )
        earlier, latest = _latest_lack.get(farm, (b"", 0))
        _latest_lack[farm] = model, max(int(times[lacking].max()), latest * (earlier == model))
        if earlier == model and times[lacking].min() <= latest + _NEW_OUTAGE_SECONDS:
            return
    _LOG.warning(
        "Farm %r lacks its %s at %d of %d issue times, and forecasts those without.",
        farm,
        what,
        lacking.sum(),
        len(times),
    )

"""When a model is refitted, and with which settings. A service and a backtest do it alike."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from flwr_vertical_gmm.settings import DataSettings, LayoutSettings, ModelSettings, Settings
from flwr_vertical_gmm.settings.bounds import require_refit_days

# Newer rows may still be on their way, and a fit cannot resume once its rows have changed.
SETTLED_SECONDS = 3600
_DAY = 86_400


@dataclass(frozen=True)
class Schedule:
    """Refit when the model's rows end `every` days ago, on the last `window` days if given."""

    every: float
    window: float | None = None

    def __post_init__(self) -> None:
        require_refit_days(self.every, self.window)

    @classmethod
    def of(cls, data: DataSettings) -> "Schedule | None":
        return None if data.refit_every is None else cls(data.refit_every, data.refit_window)

    def is_due(self, layout: LayoutSettings, now: float) -> bool:
        return now - SETTLED_SECONDS - layout.end_time >= self.every * _DAY

    def may_try(self, tried: int, now: float) -> bool:
        """A refit that failed is tried again after a day, or sooner if the schedule is tighter."""
        return now - tried >= min(self.every, 1) * _DAY


def periods(
    schedule: Schedule | None, step: int, first: int, last: int
) -> Iterator[tuple[int, int]]:
    """Each model's first and last issue time. A refit trains on the rows before its first."""
    length = max(round(schedule.every * _DAY / step), 1) * step if schedule else last - first + 1
    return ((begin, min(begin + length - 1, last)) for begin in range(first, last + 1, length))


def as_before(fitted: Settings, components: int, *, on_shares: bool, warm: bool) -> Settings:
    """A refit's settings, from those of the last fit and what came of it. It has no end yet."""
    # Left open, a warm start keeps the model's number, and a fresh fit can fall back to one.
    usual = ModelSettings().n_components
    # On shares it would always fall back, so there the number stays as it was asked for.
    is_usual = components == usual and not on_shares
    components = usual if warm or is_usual else components
    model = replace(fitted.model, n_components=components, select=None, warm_start=warm)
    return Settings(layout=replace(fitted.layout, end=None), model=model, protocol=fitted.protocol)

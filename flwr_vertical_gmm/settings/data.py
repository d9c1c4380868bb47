"""What a simulation's farms bring. A deployed node has its own configuration for this."""

from dataclasses import dataclass, field

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.bounds import (
    at_least,
    require_costs,
    require_noise_in_range,
    require_refit_days,
    require_scenario_count,
)
from flwr_vertical_gmm.settings.layout import seconds

MIN_ERROR_LEFT = 0.4
_MOST_FARM_DAYS = 1_000_000


@dataclass
class DataSettings:
    """Where a simulation finds its farms. A deployed node has its own configuration for this.

    Attributes:
        source: A table with a column per farm, or a folder with a file per farm. None is the
            synthetic fleet.
        capacities: A table of each farm's name and capacity.
        test_from: Fit before this time and forecast after it. None keeps the last fifth.
        test_until: Issue no forecast after this time. None is the end of the data.
        read: Reading options, as `KEY=VALUE` or `FARM:KEY=VALUE`.
            Those for the weather are `weather:KEY=VALUE`, and likewise for the other files.
        stages: Local stages that differ from the layout's, as `FARM=STAGE`.
        farms: Take only the first farms, or make this many synthetic ones.
        days: The length of the synthetic fleet's record.
        tracking: Whether each farm corrects its forecasts by how its recent ones turned out.
        weather: A file, folder or pattern of weather runs, or `synthetic` for the synthetic fleet.
        weather_delay: Seconds from a run's issue time until the farm has it.
        share_implied: Whether farms with weather, extras or a bought forecast share the output
            that these imply.
        owners: A table with the columns `farm,owner`. Each owner is one node. A farm that is not
            listed is its own owner.
        blur: Every owner's `Policy.blur`. A deployed node has 0.2. None is that in an audit, and 0
            in a simulation, which then gives the exact model.
        min_error_left: Every owner's `Policy.min_error_left`.
        portfolios: A table with the columns `portfolio,farm`, and optionally `weight` and
            `receiver`. Each portfolio's total is forecast too.
        scenarios: How many trajectories to write for each farm, owner's fleet and portfolio.
        availability: A table of outages and export limits, with the columns
            `farm,start,end,available_mw`, and optionally `known_at` and `kind`.
        refit_every: Refit after so many days of the test period, as a deployment would.
        refit_window: Train those refits on the last so many days. None is all.
        cost_short: What a MWh costs that is bid and not delivered.
        cost_long: What a MWh costs that is delivered and not bid.
        export_baselines: Whether to write the mean and quantiles of every method that is scored.

    Examples:
        >>> from flwr_vertical_gmm import DataSettings
        >>> data = DataSettings(farms=4, days=60, weather="synthetic", weather_delay=4 * 3600)
        >>> data.source is None  # The synthetic fleet, with weather runs that arrive 4 hours late.
        True
    """

    source: str | None = None
    capacities: str | None = None
    test_from: str | None = None
    test_until: str | None = None
    read: list[str] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    farms: int | None = None
    days: int = 365
    tracking: bool = True
    weather: str | None = None
    weather_delay: int = 0
    share_implied: bool = True
    owners: str | None = None
    blur: float | None = None
    min_error_left: float = MIN_ERROR_LEFT
    portfolios: str | None = None
    scenarios: int = 0
    availability: str | None = None
    refit_every: float | None = None
    refit_window: float | None = None
    cost_short: float | None = None
    cost_long: float | None = None
    export_baselines: bool = False

    def __post_init__(self) -> None:
        require_scenario_count(self.scenarios)
        require_refit_days(self.refit_every, self.refit_window)
        require_costs(self.cost_short, self.cost_long)
        at_least(2, farms=self.farms, days=self.days)
        at_least(0, weather_delay=self.weather_delay)
        require_noise_in_range("", self.blur or 0, self.min_error_left)
        if self.source is None and self.days * (self.farms or 10) > _MOST_FARM_DAYS:
            raise InputError(
                f"A synthetic fleet has at most {_MOST_FARM_DAYS:,} days over all its farms. "
                "Ask for fewer farms or days."
            )
        for time in filter(None, (self.test_from, self.test_until)):
            seconds(time)

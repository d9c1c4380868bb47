"""The scores of a farm or of a portfolio, and the file `scores.json` that holds them."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from flwr_vertical_gmm.formats import ONE_LINE_JSON, VERSION_KEY, Format, as_dataclass

FILE_NAME = "scores.json"
# Private, because the excerpt holds the farm's own output.
FORMAT = Format("file of scores", 3, "Simulate again.", ONE_LINE_JSON, private=True)
_TOTAL = Format("file of a total's scores", 1, "Simulate again.", ONE_LINE_JSON, private=True)


class Costs(NamedTuple):
    """Per MWh that is delivered below the bid, and above it."""

    short: float
    long: float


@dataclass(frozen=True)
class Skill:
    """One method's scores. Losses are per unit of capacity; `reliability` is at the 19 levels.

    `cost` is the imbalance cost of a year of its best bids, if costs were given.
    """

    pinball: float
    crps: float
    coverage: float
    reliability: list[float]
    cost: float | None = None


@dataclass(frozen=True)
class Gain:
    """The share of a baseline's pinball loss that joining saves, with its margin at 95 %."""

    share: float | None
    margin: float | None

    @property
    def verdict(self) -> str:
        """`better` or `worse` only where the margin leaves no doubt, otherwise `unclear`."""
        if self.share is None or self.margin is None or abs(self.share) <= self.margin:
            return "unclear"
        return "better" if self.share > 0 else "worse"

    def __str__(self) -> str:
        if self.share is None:
            return "n/a"
        margin = "" if self.margin is None else f" ± {100 * self.margin:.1f}"
        return f"{100 * self.share:+z.1f}{margin} %"


@dataclass(frozen=True)
class Bought:
    """The joint forecast beside a bought one, on the rows that have both."""

    rows: int
    joint: Skill
    bought: Skill
    over_bought: Gain


@dataclass(frozen=True)
class PathSkill:
    """The scores of `trajectories`. With one horizon there is only the first."""

    energy: float
    variogram: float | None
    ramp_coverage: float | None


@dataclass(frozen=True)
class ScenarioScores:
    count: int
    joint: PathSkill
    independent: PathSkill


@dataclass(frozen=True)
class Comparison:
    """The methods on the same rows. For an owner of one farm, `own_fleet` equals `alone`."""

    rows: int
    joint: Skill
    own_fleet: Skill
    alone: Skill
    persistence: Skill
    over_own_fleet: Gain
    over_alone: Gain
    over_persistence: Gain
    beside_bought: Bought | None = None


@dataclass(frozen=True)
class Excerpt:
    """The last forecasts of one horizon, a step apart from `start`, in the farm's unit."""

    horizon: int
    start: int
    outcomes: list[float | None]
    quantiles: list[list[float | None]]


@dataclass(frozen=True)
class Scorecard:
    """`overall` takes all horizons together. It is None while no forecast has an outcome.

    Attributes:
        sisters: The owner's other farms that the baseline `own_fleet` has.
        tracked: Whether the forecasts were tracked, and so the baselines.
        forecasts: All rows of the forecast file, scored or not.
        in_training: The scored rows that the baselines were trained on, as after a refit.
        period: The first and last target time that was scored.
        training_rows: The rows that the farm brought to the fit. None if release 0.1 fitted it.
        notes: What the farm's owner should know, such as that it has outgrown its capacity.
        models: How many models the baselines were fitted for, one after another.
    """

    name: str
    owner: str
    sisters: list[str]
    tracked: bool
    stage: str
    capacity: float
    unit: str
    step: int
    forecasts: int
    in_training: int
    period: tuple[int, int] | None
    overall: Comparison | None
    horizons: dict[int, Comparison]
    excerpt: Excerpt | None
    training_rows: int | None = None
    notes: list[str] = field(default_factory=list)
    costs: Costs | None = None
    scenarios: ScenarioScores | None = None
    models: int = 1

    def save(self, path: Path) -> None:
        FORMAT.write(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Scorecard":
        with FORMAT.opened(path) as fields:
            if fields[VERSION_KEY] < 3:  # Every farm was its own owner, and tracked by default.
                fields |= {"owner": fields["name"], "sisters": [], "tracked": True}
                for each in filter(None, [fields["overall"], *fields["horizons"].values()]):
                    each |= {"own_fleet": each["alone"], "over_own_fleet": each["over_alone"]}
            return as_dataclass(cls, fields)


@dataclass(frozen=True)
class TotalComparison:
    """A total beside its farms' quantiles `added` up, and its farms drawn as if `independent`."""

    rows: int
    joint: Skill
    added: Skill
    independent: Skill
    over_added: Gain
    over_independent: Gain


@dataclass(frozen=True)
class TotalCard:
    """A portfolio's scores, in MW or per unit of its capacity.

    Attributes:
        is_own: Whether the receiver owns all its farms.
        excerpts: One for each method.
        scenarios: Of those that the receiver gets.
        farms_scenarios: Of the farms' own scenarios, added up number by number.
    """

    name: str
    receiver: str
    weights: dict[str, float]
    is_own: bool
    capacity: float
    step: int
    forecasts: int
    overall: TotalComparison | None
    horizons: dict[int, TotalComparison]
    excerpts: dict[str, Excerpt]
    costs: Costs | None = None
    scenarios: ScenarioScores | None = None
    farms_scenarios: ScenarioScores | None = None

    def save(self, path: Path) -> None:
        _TOTAL.write(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "TotalCard":
        return _TOTAL.load(path, cls)

"""What a node's owner allows. It outranks whatever the coordinator asks for."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from math import ceil, inf
from typing import Any

from flwr_vertical_gmm.disclosure import equations
from flwr_vertical_gmm.disclosure.blur import BLUR
from flwr_vertical_gmm.disclosure.equations import Demand, Shape
from flwr_vertical_gmm.disclosure.guard import Guard
from flwr_vertical_gmm.disclosure.history import OR_ASK
from flwr_vertical_gmm.disclosure.rare_rows import MIN_COLUMN_ROWS
from flwr_vertical_gmm.disclosure.variation import Variation
from flwr_vertical_gmm.errors import InputError, Kind, RefusalError
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.blind.leaning import Exposure, exposures
from flwr_vertical_gmm.protocols.session import FIT, FORECAST, JOB_GROUPS, Session, usual_threshold
from flwr_vertical_gmm.settings import LayoutSettings, ModelSettings, ProtocolSettings, Settings
from flwr_vertical_gmm.settings.bounds import require_noise_in_range
from flwr_vertical_gmm.settings.data import MIN_ERROR_LEFT
from flwr_vertical_gmm.settings.horizons import Gate, steps_ahead
from flwr_vertical_gmm.settings.layout import EARLIEST_START, seconds
from flwr_vertical_gmm.settings.parsing import settings_from
from flwr_vertical_gmm.settings.unchosen import UnchosenFloat, is_chosen

# A forecast takes its other settings from the model, whose fit was held to the pins.
_FORECAST_KEYS = ("protocol.name", "protocol.threshold", "protocol.forecast_noise")
_MOST_NOISE, _MOST_TOTAL_NOISE = 1000.0, 100.0


@dataclass(frozen=True)
class Policy:
    """The limits under which a node takes part. The defaults suit a deployed farm.

    Attributes:
        trust_coordinator: With false, its data stays private even from a coordinator that departs
            from the protocol. A fit of several components then runs on shares, which is slower,
            and where a node that lies can read blurred rows. max_components = 1 rules that out.
        blur: The noise that the node adds to every value that it shares for a fit, as a part of
            its column's spread. Plain arrays get none unless it is given. 0 lifts it, but for
            the little that `values_per_equation` keeps where one model could show a row.
        min_error_left: The part of each column's spread that no other owner's forecasts or draws
            can remove. The node adds as much noise of its own as that takes. 0 lifts it.
        repeatable: With true, a fit's start and the noise on its draws follow from the data and
            the seed, as a simulation needs. Whoever later gets that data can take the noise off.
        protocols: Those that the node takes part in. paper and pooled give its data away.
        min_threshold: How many owners may collude and still learn nothing. Without it, the
            protocol's default for the roster's size: 1 from four nodes, 2 from seven, 3 from ten.
        min_rows: The fewest rows to fit on.
        min_days: The least data in a fit. A fit must differ from the earlier ones by twice that,
            unless it has so many rows that its blur hides the difference.
        values_per_equation: A model gives other owners equations in each farm's values. There must
            be so many values for each, in one fit and in all together. A farm with the stage none
            or arcsine takes four times as many. 0 lifts the limit.
        rows_per_column: The fewest rows for each column and component of a model.
        min_component_rows: The fewest rows in a component, and by which a new model may differ
            from an earlier one. Without it, a number that follows from the owners' columns.
        min_column_rows: A column that rests on so few rows is flattened before a fit.
        max_components: The most components in a model.
        max_starts: The most starts of EM in one fit.
        max_steps: The most rounds in one fit, over all its starts.
        min_kmeans_rounds: The fewest rounds of k-means. With 0, a model could give sums over rows
            that the nodes know.
        max_draws: Another owner fills a gap with a noisy draw that this node's values go into. It
            gets draws for a row in so many fits, and then keeps to those. 0 lifts the limit.
        min_forecast_noise: The least noise on the forecasts that the node's values go into.
        max_answers: How many different forecasts for one issue time the node's values go into. 0
            lifts the limit, and lets a model's forecast noise change.
        backfill_days: How long before the end of a model's training an issue time may lie. inf
            lifts the limit.
        max_payload_bytes: The largest request that the node takes, in all its parts.
        pinned: Settings that a job must have exactly, by keys such as layout.stage.
        total_noise: The least noise that the node adds to its farms' parts in a portfolio's total,
            as a part of a usual forecast's spread.
        max_forecast_numbers: No longer used: min_error_left does its job.

    Examples:
        >>> from flwr_vertical_gmm import Policy
        >>> policy = Policy(trust_coordinator=False, pinned={"layout.stage": "quantile"})
        >>> policy.protocols
        ('blind',)
    """

    protocols: tuple[str, ...] = ("blind",)
    min_threshold: int | None = None
    min_forecast_noise: float = 0.1
    min_rows: int = 200
    min_component_rows: int | None = None
    max_payload_bytes: int = 2_000_000_000
    trust_coordinator: bool = True
    values_per_equation: float = equations.VALUES_PER_EQUATION
    rows_per_column: float = equations.ROWS_PER_COLUMN
    min_days: float = equations.MIN_DAYS
    max_components: int = 8
    max_starts: int = 16
    max_steps: int = 2000
    min_kmeans_rounds: int = 1
    min_column_rows: int = MIN_COLUMN_ROWS
    max_draws: int = 1
    max_answers: int = 2
    backfill_days: float = 7.0
    pinned: Mapping[str, Any] = field(default_factory=dict, hash=False)
    max_forecast_numbers: int = 21
    blur: float = UnchosenFloat(BLUR)
    min_error_left: float = MIN_ERROR_LEFT
    repeatable: bool = False
    total_noise: float = 0.1

    def __post_init__(self) -> None:
        for key, limit in vars(self).items():
            most = inf if key == "backfill_days" else sys.maxsize
            if isinstance(limit, int | float) and not 0 <= limit <= most:
                raise InputError(f"policy.{key} cannot be {limit}. Give 0 or more.")
        require_noise_in_range("policy.", self.blur, self.min_error_left)
        if self.total_noise > _MOST_TOTAL_NOISE:
            raise InputError(f"policy.total_noise can be {_MOST_TOTAL_NOISE:g} at most. Lower it.")
        self._pins()

    @classmethod
    def accepting(cls, protocol: str) -> "Policy":
        """For a simulation, whose user is every farm's owner and has chosen the settings."""
        most = sys.maxsize
        return cls(
            (protocol,),
            min_threshold=0,
            min_forecast_noise=0.0,
            min_rows=0,
            min_component_rows=0,
            max_payload_bytes=most,
            values_per_equation=0.0,
            rows_per_column=0.0,
            min_days=0.0,
            max_components=most,
            max_starts=most,
            max_steps=most,
            min_kmeans_rounds=0,
            max_draws=0,
            max_answers=0,
            backfill_days=inf,
            blur=0.0,
            repeatable=True,
            total_noise=0.0,
        )

    @property
    def trust_statement(self) -> str:
        """What the owner is trusting, in plain words."""
        if self.trust_coordinator:
            return (
                "This node trusts the coordinator to run the protocol unaltered and to share "
                "nothing with any node: one that does otherwise can get its farms' data."
            )
        several = (
            " In a fit of several components it also trusts them not to alter their program, a "
            "trust that max_components = 1 in its policy withdraws."
        )
        return (
            "This node does not trust the coordinator. It trusts that few enough of the other "
            f"nodes collude.{several * (self.max_components > 1)}"
        )

    def check_protocol(self, settings: ProtocolSettings, purpose: str) -> None:
        """Refuse a protocol that is not allowed, or forecasts with too little noise."""
        if settings.name not in self.protocols:
            raise RefusalError(
                f"Its policy does not allow the protocol {settings.name!r}. "
                f"Use {' or '.join(self.protocols)}."
            )
        protocol = protocol_named(settings.name)
        if protocol.exposure and not self.trust_coordinator:
            raise RefusalError("Its policy does not trust the coordinator. Use the protocol blind.")
        if purpose == FORECAST and not protocol.exposure:
            _require(
                "forecast noise",
                noise := protocol.forecast_noise(settings),
                self.min_forecast_noise,
            )
            if self.min_forecast_noise and noise > _MOST_NOISE:
                raise RefusalError(
                    f"The forecast noise is {noise:g}. Above {_MOST_NOISE:g} it has too few digits "
                    "to cover those of its values, which min_forecast_noise is for. "
                    f"Lower it, {OR_ASK}."
                )

    def check_terms(self, settings: ProtocolSettings, nodes: int, purpose: str) -> None:
        """The same, and also refuse too low a threshold."""
        self.check_protocol(settings, purpose)
        protocol = protocol_named(settings.name)
        if protocol.exposure:
            return  # An owner who allows this has no privacy left for the other limits to keep.
        usual = protocol.threshold(replace(settings, threshold=None), nodes)
        least = usual if self.min_threshold is None else self.min_threshold
        _require("threshold", protocol.threshold(settings, nodes), least)

    def check_pins(
        self, settings: Settings, *, final: bool, nodes: int = 0, purpose: str = FIT
    ) -> None:
        """Refuse settings that differ in effect from the pinned ones. A default may yet change."""
        for key, pinned in self._pins().items():
            if purpose == FORECAST and key not in _FORECAST_KEYS:
                continue
            value = reduce(getattr, key.split("."), settings)
            meant, wanted = (_meaning(key, each, settings, nodes) for each in (value, pinned))
            if meant != wanted and (final or is_chosen(value)):
                raise RefusalError(
                    f"{key} is {value}, and its policy pins it to {pinned}. Use that, {OR_ASK}."
                )

    def check_model(self, model: ModelSettings) -> None:
        """Refuse a fit that has too many components, starts or rounds."""
        components = model.n_components
        several = (components - 1 if model.select else 1) * model.n_init if components > 1 else 0
        starts = 1 if model.warm_start else several + bool(model.select) or 1
        starts += model.n_init * (model.select == "heldout")
        _limit("components", components, "max_components", self.max_components)
        _limit("starts", starts, "max_starts", self.max_starts)
        if components > 1:
            _limit("rounds", starts * model.most_rounds, "max_steps", self.max_steps)
        if components > 1 and not model.warm_start and model.kmeans_rounds < self.min_kmeans_rounds:
            raise RefusalError(
                f"kmeans_rounds is {model.kmeans_rounds}, and its limit min_kmeans_rounds is "
                f"{self.min_kmeans_rounds}: the model would give sums over rows that the nodes "
                f"know. Raise it, {OR_ASK}."
            )

    def check_shape(self, shape: Shape, rows: int) -> None:
        """Refuse a model that so few rows could be solved from."""
        least, solvable = self.demand(shape).rows, shape.demand(self.values_per_equation, 0).rows
        crowded = ceil(self.rows_per_column * sum(shape.widths) * shape.components)
        if rows < solvable:
            cause = (
                f"The model gives other owners {shape.equations:,} equations or more in its "
                f"values, so its limit values_per_equation asks for {solvable:,} rows"
            )
        elif rows < crowded:
            cause = (
                f"The model has {shape.components} components of {sum(shape.widths):,} columns or "
                f"more, so its limit rows_per_column asks for {crowded:,} rows"
            )
        elif rows < least:
            cause = f"Its limit min_days is {self.min_days:g}, which asks for {least:,} rows"
        else:
            return self.check_rows(rows)
        raise RefusalError(
            f"{cause}, and the fit has no more than {rows:,}. Use a longer period, or fewer "
            f"components, lags or horizons, {OR_ASK}."
        )

    def check_forecasts(self, model: FarmModel, kind: str) -> None:
        """Refuses nothing: the guard makes the forecasts of any model safe."""

    def check_rows(self, rows: int) -> None:
        """Refuse a fit with fewer than `min_rows`."""
        _require("number of common rows", rows, self.min_rows)

    def check_components(self, session: Session, smallest: float) -> None:
        """Refuse a model whose smallest component holds so few rows."""
        if smallest < (least := self.smallest_group(session)):
            raise RefusalError(
                f"A component holds fewer than the {least} rows that its policy requires. "
                "Use fewer components."
            )

    def check_change(self, session: Session, changed: int) -> None:
        """Two models differ by the sums of the rows between them, as a component would show."""
        if 0 < changed < (least := self.smallest_group(session)):
            raise RefusalError(
                f"Only {changed} rows differ from those of an earlier model, and the two together "
                f"would expose them. Wait until {least} differ, or train on the same period.",
                kind=Kind.TOO_EARLY,
            )

    def demand(self, shape: Shape) -> Demand:
        """The rows that this policy asks of a fit."""
        return shape.demand(self.values_per_equation, self.min_days, self.blur_of(shape.kind))

    def blur_of(self, kind: str) -> float:
        """On columns of this kind. Nothing is known of an array's, so its owner must choose."""
        return float(self.blur) if kind != equations.ARRAY or is_chosen(self.blur) else 0.0

    def guard(self, model: FarmModel) -> Guard:
        """The terms on which the model's holder lets its values go into forecasts."""
        return Guard(Variation.in_model(model), self.min_error_left)

    def exposures(self, model: FarmModel, noise: float | None = None) -> list[Exposure]:
        """What each neighbour's forecasts tell of the model's holder. Empty without a guard.

        Args:
            noise: That of the forecasts. None is the least that this policy takes.
        """
        owner = model.owners.get(model.name, model.name)
        level = self._pins().get("protocol.forecast_noise") or self.min_forecast_noise
        level = level if noise is None else noise
        guards = level and self.min_error_left and model.parts[0].views
        if not guards or owner not in model.owners.values():
            return []
        return exposures(model, owner, self.guard(model), level)

    def smallest_group(self, session: Session) -> int:
        """The fewest rows whose sums a model may show apart from the others."""
        if self.min_component_rows is not None:
            return self.min_component_rows
        protocol = protocol_named(session.settings.protocol.name)
        if not (usual := protocol.least_component_rows(session)):
            return 0
        known = session.shape(equations.ARRAY).known_columns
        return max(usual, ceil(self.values_per_equation * (known + 1)))

    def _pins(self) -> dict[str, Any]:
        groups: dict[str, dict[str, Any]] = {}
        for key, value in self.pinned.items():
            group, _, name = key.partition(".")
            if group not in JOB_GROUPS or not name:
                raise InputError(
                    f'policy.pinned cannot have the key {key!r}. Give a quoted key such as "layout'
                    f'.stage", from {", ".join(JOB_GROUPS)}.'
                )
            groups.setdefault(group, {})[name] = value
        pins = settings_from(groups) if groups else None
        return {key: reduce(getattr, key.split("."), pins) for key in self.pinned}


def _meaning(key: str, value: Any, settings: Settings, nodes: int) -> Any:
    """What a setting comes to in this job, where it has a default or several spellings."""
    protocol = protocol_named(settings.protocol.name)
    match key, value:
        case "layout.stage", "auto":
            return "none" if settings.layout.periods else "quantile"
        case "layout.step", None:
            return LayoutSettings().step_seconds
        case "layout.start", _:
            return seconds(value or EARLIEST_START)
        case "layout.end", str():
            return seconds(value)
        case "layout.leads", _:
            step = settings.layout.step_seconds
            return steps_ahead(value, step, exact=False) if value else settings.layout.horizons
        case "layout.day_ahead", str():
            return Gate.of(value)
        case "protocol.threshold", None:
            return usual_threshold(nodes)
        case "protocol.forecast_noise", None:
            return protocol.forecast_noise(replace(settings.protocol, forecast_noise=None))
    return value


def _require(what: str, value: float, least: float) -> None:
    if value < least:
        raise RefusalError(
            f"The {what} is {value}, and its policy requires at least {least}. Raise it, {OR_ASK}."
        )


def _limit(what: str, value: int, key: str, most: int) -> None:
    if value > most:
        raise RefusalError(
            f"The fit has up to {value:,} {what}, and its limit {key} is {most:,}. "
            f"Ask for fewer, {OR_ASK}."
        )

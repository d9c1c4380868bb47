"""The one estimate of a job: how large it is, and what nodes with the default policy say to it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from flwr_vertical_gmm.disclosure.equations import ARRAY, kind_of, strictest
from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.forecasting.layouts import least_width, views_of
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT, FORECAST, Session
from flwr_vertical_gmm.settings import Settings


@dataclass(frozen=True)
class Job:
    """A fit and its forecasts, by the same session and the same checks that the nodes go by.

    Attributes:
        components: Those of the model. With `select` they are fewer than the settings allow.
        stages: The farms' local stages, as far as they are known to differ from the layout's.
    """

    session: Session
    components: int
    stages: tuple[str, ...] = ()

    @classmethod
    def expected(
        cls,
        settings: Settings,
        owners: Mapping[str, str],
        nodes: int,
        rows: int,
        added_columns: int = 0,
    ) -> "Job":
        """Before the farms have made their columns. A local stage may add a few to the layout's."""
        width = least_width(settings.layout) + added_columns
        parts = (Part(farm, width, views_of(settings.layout, width)) for farm in owners)
        session = Session.among(parts, owners, settings, nodes).for_rows(rows)
        return cls(session, session.settings.model.n_components)

    @classmethod
    def of_model(
        cls, settings: Settings, model: FarmModel, rows: int, stages: Iterable[str] = ()
    ) -> "Job":
        session = Session.of_model(model, settings).for_rows(rows)
        return cls(session, len(model.mixture.weights), tuple(stages))

    @property
    def settings(self) -> Settings:
        """With all that was left open filled in."""
        return self.session.settings

    def require_room(self) -> None:
        """Refuse a fit that this machine cannot hold."""
        try:
            protocol_named(self.settings.protocol.name).require_room(self.session)
        except RefusalError as refusal:
            raise InputError(str(refusal)) from None

    def refusals(self) -> list[str]:
        """Of the fit as a node's first, and of its forecasts."""
        policy, settings, session = Policy(), self.settings, self.session
        of_fit = self._refusals(
            lambda: policy.check_terms(settings.protocol, session.nodes, FIT),
            lambda: policy.check_model(settings.model),
            lambda: policy.check_shape(session.shape(self._kind), session.rows),
        )
        return list(dict.fromkeys(of_fit + self.forecast_refusals()))

    def forecast_refusals(self) -> list[str]:
        if not self.session.holds_series:
            return []
        return self._refusals(lambda: Policy().check_protocol(self.settings.protocol, FORECAST))

    @property
    def _kind(self) -> str:
        layout = self.settings.layout
        kinds = (kind_of(stage, layout) for stage in self.stages or [layout.stage])
        return strictest(kinds) if self.session.holds_series else ARRAY

    def _refusals(self, of_terms: Callable[[], None], *of_privacy: Callable[[], None]) -> list[str]:
        """A protocol that is not private has no limits to keep."""
        found, exposure = [], protocol_named(self.settings.protocol.name).exposure
        for check in [of_terms] if exposure else [of_terms, *of_privacy]:
            try:
                check()
            except RefusalError as refusal:
                found.append(str(refusal))
        return found

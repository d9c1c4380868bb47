"""Whether a node takes a fit, decided before it reads its data and again as more is known.

Nothing here depends on a farm's values, so a refusal gives nothing away.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from flwr_vertical_gmm.disclosure import equations
from flwr_vertical_gmm.disclosure.equations import ARRAY, FORECASTER, Shape
from flwr_vertical_gmm.disclosure.history import Period, period_of
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import Advice
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.forecasting.layouts import least_width
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT, FORECAST, threshold_of
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.unchosen import is_chosen


def keeps_books(own: Resources, settings: Settings) -> bool:
    """A helper has no data to account for, and a protocol that is not private leaves nothing to."""
    return own.holding is not None and not protocol_named(settings.protocol.name).exposure


def proposal_of(own: Resources, settings: Settings, nodes: int) -> bytes:
    start = own.models.held()[0] if settings.model.warm_start else None
    timed = not isinstance(own.holding, ArrayHolding)
    return handshake.proposal_digest(
        settings, nodes, start.fingerprint if start else None, timed=timed
    )


def screen(own: Resources, settings: Settings, nodes: int) -> None:
    """Refuse what the settings alone rule out, even for the smallest fleet."""
    policy, layout = own.policy, settings.layout
    policy.check_terms(settings.protocol, nodes, FIT)
    policy.check_pins(settings, final=False)
    if protocol_named(settings.protocol.name).exposure:
        return
    policy.check_model(settings.model)
    if own.holding is not None and not isinstance(own.holding, ArrayHolding):
        widths = (least_width(layout),) * 2
        shape = Shape(layout, widths, 1, fewest_components(settings), FORECASTER)
        check_period(own, shape, proposal_of(own, settings, nodes), period_of(layout))


def check_period(
    own: Resources, shape: Shape, proposal: bytes, period: Period, farms: int = 0
) -> None:
    """Refuse a fit that would break a limit even if every row of its period were there."""
    own.policy.check_shape(shape, (period.end - period.start) // shape.unit)
    demand, history = own.policy.demand(shape), own.books.ledger.history
    if objection := history.objection(
        proposal, period, shape.unit, demand, farms * (shape.components > 1)
    ):
        raise RefusalError(objection)


def fewest_components(settings: Settings) -> int:
    """Where none were chosen, a short record gets one."""
    model = settings.model
    return model.n_components if is_chosen(model.n_components) or model.warm_start else 1


def advice(own: Resources, settings: Settings, nodes: int) -> Advice:
    """What the strategy needs to choose a job that this node will take. It reads no data."""
    held = own.models.held()[0]
    told = Advice(
        own.policy.trust_coordinator,
        held.fingerprint if held else None,
        len(held.mixture.weights) if held else 0,
    )
    if not keeps_books(own, settings) or isinstance(own.holding, ArrayHolding):
        return told
    ledger, layout = own.books.ledger, settings.layout
    if not ledger.counted:
        return told
    farms, width, kind = nodes, least_width(layout), equations.kind_of(layout.stage, layout)
    for last in ledger.entries[-1:]:
        farms = max(2, nodes - last.nodes + len(last.widths))
        width, kind = width + last.added_columns, last.kind
    shape = Shape(layout, (width,) * farms, threshold_of(settings.protocol, nodes), 1, kind)
    several = told.components if settings.model.warm_start else settings.model.n_components
    demands = [own.policy.demand(replace(shape, components=each)) for each in (1, several)]
    return told._replace(history=ledger.history, demands=demands, farms=farms)


def default_refusals(
    settings: Settings, model: FarmModel, nodes: int, rows: int, stages: Iterable[str] | None = None
) -> list[str]:
    """What nodes with the default policy would have said to this fit and to its forecasts.

    Args:
        model: Any farm's copy of the model that the fit gave.
        stages: The farms' local stages. None is the layout's for all.
    """
    policy, layout = Policy(), settings.layout
    checks: list[Callable[[], None]] = [
        lambda: policy.check_terms(settings.protocol, nodes, FIT),
        lambda: policy.check_protocol(settings.protocol, FORECAST),
    ]
    if not protocol_named(settings.protocol.name).exposure:
        kinds = {equations.kind_of(stage, layout) for stage in stages or [layout.stage]}
        kind = max(kinds, key=equations.PLAIN.__eq__) if model.parts[0].views else ARRAY
        widths, threshold = (
            tuple(p.width for p in model.parts),
            threshold_of(settings.protocol, nodes),
        )
        shape = Shape(layout, widths, threshold, settings.model.n_components, kind)
        checks += [
            lambda: policy.check_model(settings.model),
            lambda: policy.check_shape(shape, rows),
        ]
        if kind != ARRAY:
            checks.append(lambda: policy.check_forecasts(model, kind))
    refusals = []
    for check in checks:
        try:
            check()
        except RefusalError as refusal:
            refusals.append(str(refusal))
    return list(dict.fromkeys(refusals))

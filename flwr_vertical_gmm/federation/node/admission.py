"""Whether a node takes a fit, decided before it reads its data and again as more is known.

Nothing here depends on a farm's values, so a refusal gives nothing away.
"""

from collections import Counter

from flwr_vertical_gmm.disclosure import equations
from flwr_vertical_gmm.disclosure.equations import FORECASTER, Shape
from flwr_vertical_gmm.disclosure.history import Period, period_of, refuse
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import Advice
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.forecasting.layouts import least_width
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.unchosen import is_chosen


def keeps_books(own: Resources, settings: Settings) -> bool:
    """A helper has no data to account for, and a protocol that is not private leaves nothing to."""
    return bool(own.holdings) and not protocol_named(settings.protocol.name).exposure


def _holds_series(own: Resources) -> bool:
    return any(not isinstance(each, ArrayHolding) for each in own.holdings.values())


def proposal_of(own: Resources, settings: Settings, nodes: int) -> bytes:
    start = own.models.held()[0] if settings.model.warm_start else None
    return handshake.proposal_digest(
        settings, nodes, start.fingerprint if start else None, timed=_holds_series(own)
    )


def screen(own: Resources, settings: Settings, nodes: int) -> None:
    """Refuse what the settings alone rule out, even for the smallest fleet."""
    policy, layout = own.policy, settings.layout
    policy.check_terms(settings.protocol, nodes, FIT)
    policy.check_pins(settings, final=False, nodes=nodes)
    if protocol_named(settings.protocol.name).exposure:
        return
    policy.check_model(settings.model)
    if _holds_series(own):
        widths = (least_width(layout),) * 2
        shape = Shape(layout, widths, 1, fewest_components(settings), FORECASTER)
        check_period(own, shape, proposal_of(own, settings, nodes), period_of(layout))


def check_period(
    own: Resources, shape: Shape, proposal: bytes, period: Period, owners: int = 0
) -> None:
    """Refuse a fit that would break a limit even if every row of its period were there."""
    own.policy.check_shape(shape, (period.end - period.start) // shape.unit)
    demand, clustered = own.policy.demand(shape), owners * (shape.components > 1)
    refuse(own.books.ledger.history.objection(proposal, period, shape.unit, demand, clustered))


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
        tuple(own.holdings),
    )
    if not (keeps_books(own, settings) and _holds_series(own)):
        return told
    ledger, layout = own.books.ledger, settings.layout
    if not (ledger.counted or ledger.lost_until):
        return told
    # The fleet of the last fit, with an owner of one farm for each node that has joined since.
    owners, added, kind = list(range(nodes)), 0, equations.kind_of(layout.stage, layout)
    for last in ledger.entries[-1:]:
        count = max(2, nodes - last.nodes + len(set(last.owners)))
        sizes = [size for _, size in Counter(last.owners).most_common()] + [1] * count
        owners = [owner for owner in range(count) for _ in range(sizes[owner])]
        added, kind = last.added_columns, last.kind
    farms = {str(farm): str(owner) for farm, owner in enumerate(owners)}
    session = Job.expected(settings, farms, nodes, 0, added_columns=added).session
    several = told.components if settings.model.warm_start else settings.model.n_components
    demands = [own.policy.demand(session.shape(kind, each)) for each in (1, several)]
    return told._replace(history=ledger.history, demands=demands, owners=len(session.owners))

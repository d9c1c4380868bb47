"""Choosing what the user left open, so that the nodes' policies and ledgers will accept the fit."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from flwr_vertical_gmm.disclosure.equations import DAY
from flwr_vertical_gmm.disclosure.history import Period, period_of
from flwr_vertical_gmm.errors import FederationError, Kind
from flwr_vertical_gmm.federation import handshake
from flwr_vertical_gmm.federation.handshake import Advice
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.settings import LayoutSettings, Settings
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.unchosen import is_chosen

# How many of the earlier fits' ends and starts to try.
_MOST_TRIED = 4
_LONGEST_WAIT = 366 * DAY
NO_ROOM = "The model gets one component: the ledgers have no room for two."


class Window(NamedTuple):
    """Where the training period may lie, as far as the settings leave that open.

    Attributes:
        latest: Its latest end.
        length: In seconds. None is all from the layout's start.
        after: An earlier fit's end is tried only if it is later than this.
    """

    latest: int
    length: int | None = None
    after: int | None = None


def planned(
    settings: Settings, advice: Mapping[str, Advice], window: Window
) -> tuple[Settings, list[str]]:
    """The settings with their period and components fixed, and notes on anything unexpected.

    Args:
        advice: Each node's, by its name as it is to be shown.
    """
    settings, notes = _with_components(settings, advice)
    model, layouts = settings.model, list(_layouts(settings.layout, advice, window))
    open_choice = not (is_chosen(model.n_components) or model.select or model.warm_start)
    for chosen in [model, replace(model, n_components=1)] if open_choice else [model]:
        for layout in layouts:
            job = replace(settings, layout=layout, model=chosen)
            if not _objection(advice, job):
                if layout.end != layouts[0].end:
                    notes.append(
                        f"Training ends at {layout.end}, as an earlier fit did: the nodes' ledgers "
                        "do not allow the newer rows yet."
                    )
                if chosen is not model:
                    notes.append(NO_ROOM)
                return job, notes
    first = replace(settings, layout=layouts[0])
    # Only for a warm start is the advice sure to be about the same farms.
    if not model.warm_start or (end := _first_end_allowed(first, advice, window.length)) is None:
        return first, notes  # The nodes will say what stands in the way.
    raise FederationError(
        f"The refit has to wait for more rows, until {iso(end)[:10]}.\n{_objection(advice, first)}",
        kind=Kind.TOO_EARLY,
    )


def _first_end_allowed(
    job: Settings, advice: Mapping[str, Advice], length: int | None
) -> int | None:
    """New rows always pay for a fit, however many went before. So a refit has only to wait."""

    def is_allowed(end: int) -> bool:
        later = _layouts(replace(job.layout, end=iso(end)), advice, Window(end, length))
        return any(not _objection(advice, replace(job, layout=each)) for each in later)

    ends = range(job.layout.end_time + DAY, job.layout.end_time + _LONGEST_WAIT, DAY)
    return next(iter(ends[bisect_left(ends, True, key=is_allowed) :]), None)


def _with_components(
    settings: Settings, advice: Mapping[str, Advice]
) -> tuple[Settings, list[str]]:
    model, notes = settings.model, []
    if is_chosen(model.n_components):
        return settings, []
    wary = ", ".join(sorted(name for name, each in advice.items() if not each.trusts))
    wary = wary if settings.protocol.trust_coordinator else "the nodes"
    if model.warm_start and (held := max(each.components for each in advice.values())):
        model = replace(model, n_components=held)
    elif wary and not model.select:
        notes = [
            f"The model gets one component, since {wary} will not trust the coordinator. "
            "--components asks for more, which takes much longer."
        ]
        model = replace(model, n_components=1, warm_start=False)
    return replace(settings, model=model), notes


def _layouts(
    layout: LayoutSettings, advice: Mapping[str, Advice], window: Window
) -> Iterator[LayoutSettings]:
    """The training periods to try, the best first."""
    periods = {period for each in advice.values() for period in each.history.counted}
    latest, length, after = window
    ends, after = [layout.end or iso(latest)], max(layout.start_time, after or layout.start_time)
    if layout.end is None:
        earlier = {each.end for each in periods if after < each.end <= latest}
        ends += map(iso, sorted(earlier, reverse=True)[:_MOST_TRIED])
    for end in ends:
        whole = replace(layout, end=end)
        if length is None:
            yield whole
        else:
            yield from (replace(whole, start=iso(at)) for at in _starts(whole, length, periods))


def _starts(layout: LayoutSettings, length: int, periods: set[Period]) -> list[int]:
    """A start at which an earlier fit began or ended cuts no new piece out of the rows."""
    (origin, end), unit = period_of(layout), row_seconds(layout)
    exact = max(origin, end - max(length // unit, 1) * unit)
    edges = {
        at for each in periods for at in each if origin <= at < end and not (at - origin) % unit
    }
    nearest = sorted(edges, key=lambda at: abs(at - exact))[:_MOST_TRIED]
    close = [at for at in nearest if abs(at - exact) <= length // 8]
    return list(dict.fromkeys([*close, exact, *nearest]))


def _objection(advice: Mapping[str, Advice], job: Settings) -> str | None:
    """That of the first node whose ledger has one."""
    period = period_of(job.layout)
    unit = row_seconds(job.layout)
    several = job.model.n_components > 1
    for name, each in advice.items():
        if each.demands:
            start = each.model if job.model.warm_start else None
            proposal = handshake.proposal_digest(job, len(advice), start)
            demand = each.demands[several]
            if found := each.history.objection(
                proposal, period, unit, demand, several * each.owners
            ):
                return f"{name}: {found}"
    return None

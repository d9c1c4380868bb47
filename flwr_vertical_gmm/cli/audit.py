"""`vgmm audit`: check what a protocol gives away, and show it in a table."""

import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from flwr_vertical_gmm.cli import console
from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.cli.progress import fit_listener, progress_line
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings

if TYPE_CHECKING:
    from flwr_vertical_gmm.audit.run import Audit, Finding
    from flwr_vertical_gmm.audit.scores import Score

Rows = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Fit on at most N rows.", show_default="25,000; 1,000 for paper"
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]

_METHODS = {
    "payloads": "read the payloads",
    "c_message": "invert a C message",
    "replies": "solve product replies",
    "requests": "unmask product requests",
    "responsibilities": "solve responsibilities",
    "differences": "compare iterations",
    "subset_sums": "solve the starts' sums",
    "moved_rows": "find rows that moved",
    "equations": "solve its equations",
    "refit": "compare two fits",
    "refit_rows": "  beyond their spread",
    "refit_row": "two fits, a row apart",
    "refit_day": "  24 rows apart",
    "refit_week": "  168 rows apart",
    "draws": "solve its gaps' draws",
    "pilot": "solve the pilot",
    "rare_rows": "single out rare rows",
    "own_q_and_h": "deal its own Q and H",
    "solve": "solve the forecasts",
    "solve_implied": "  for implied output",
    "regress": "regress on them",
    "regress_implied": "  for implied output",
    "history": "regress, given history",
    "history_and_run": "the same, on 7 in a row",
    "repeated": "the same, asked twice",
    "copied_past": "bring a neighbour's past",
    "claimed_gaps": "claim gaps, for draws",
    "claimed_silence": "claim to have no reading",
    "one_total": "regress on the largest",
    "all_totals": "regress on all of them",
    "subtracted": "subtract, for one owner",
    "all_fits": "read rows in every fit",
    "forged_total": "forge, with the strategy",
    "behind_a_third": "hide behind that farm",
    "marked_rows": "read the marked rows",
    "marked_again": "the same, in every fit",
}
_NOT_AUDITED = (
    "scenarios",
    "refit_every",
    "refit_window",
    "cost_short",
    "cost_long",
    "export_baselines",
)
_SINGLE_OWNERS = ("models", "forecasts", "made_up", "forger")
# A sample of a few hundred rows can come this much nearer by luck.
_NOTHING_NEW = 0.95
_LEGEND = """\
Error left: the error about the other farms' values, where 1 is a guess from the party's own data \
and the final model, and 0 is exact. "Worst" is for the farm that is most exposed.
Values found: those within 1 % of capacity, or of its range for a column that a local stage made. \
The guess alone finds the share in brackets.
"Given history" is also taught the other farms' true output for half of the test period.
The strategy is the coordinator's program."""
_TRUSTED = " With a node, it finds more with every further component and iteration."
_SUBTRACTING = (
    '"A receiver with two totals" gets the largest portfolio with one owner and without. It is not '
    "counted, since that owner is warned before it agrees, and holds back unless it saw both. "
    "It also shows what is left if all other members tell the receiver their forecasts."
)
_LYING_NODE = (
    "Not tried: a node that alters its program or forges totals in this fit on shares. It can get "
    "the others' rows with their blur, as if it had marked them all. max_components = 1 in an "
    "owner's policy rules that out."
)


@with_settings(without=_NOT_AUDITED)
def audit(settings: Settings, rows: Rows = None, as_json: AsJson = False) -> None:
    """Try to rebuild the farms' data from what each party receives. Exits 1 if that works."""
    from flwr_vertical_gmm.audit import run

    with progress_line("Setting up: local stages, keys, common rows and shares") as show:
        listener = fit_listener(show, "Forecasting the test period")
        found = run.audit(
            settings, rows=rows, listener=listener, on_view=lambda view: show(f"Attacking: {view}")
        )
    if as_json:
        typer.echo(json.dumps(found.as_json(), indent=2, allow_nan=False))
    else:
        _print(found)
    raise typer.Exit(0 if found.passed else 1)


def _print(found: "Audit") -> None:
    label = "synthetic farms" if found.settings.data.source is None else "farms"
    if _has_fleets(found):
        label += f" of {len(set(found.owners.values()))} owners"
    sample = f" (a sample of {found.common_rows:,})" if found.rows < found.common_rows else ""
    console.output.print(
        f"Protocol {found.settings.protocol.name}{' on shares' * found.on_shares}: "
        f"{len(found.farms)} {label}, {found.rows:,} rows"
        f"{sample} by {found.columns} columns, J = {found.n_components}, {found.n_iter} "
        f"iteration{'s' * (found.n_iter != 1)}, "
        f"blur {found.settings.data.blur:g}, forecast noise {found.forecast_noise:g}, "
        f"min_error_left {found.settings.data.min_error_left:g}.",
    )
    for within, heading in (
        (True, "Within the protocol's assumptions"),
        (False, "Outside its assumptions, so not counted"),
    ):
        console.output.print(f"\n{heading}", style="bold")
        console.output.print(_table([f for f in found.findings if f.within_assumptions == within]))
    if _has_fleets(found):
        console.output.print(
            "\nError left to each owner about the others' farms (worst)", style="bold"
        )
        console.output.print(_owners_table(found))
    console.output.print(f"\n{_LEGEND}{'' if found.on_shares else _TRUSTED}\n")
    console.output.print(_acceptance(found), markup=False)
    console.output.print(_verdict(found), style="bold green" if found.passed else "bold red")
    for finding in found.findings:
        if finding.view == "marking":
            console.output.print(_marked_note(finding))
        elif finding.view == "subtracting":
            console.output.print(_SUBTRACTING)
        elif finding.recovers_data and not finding.within_assumptions:
            console.output.print(console.printable(_why_not_counted(found, finding)))
    if found.on_shares:
        console.output.print(_LYING_NODE)


def _table(findings: "list[Finding]") -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("Who tries, and how", overflow="fold")
    for title in ("Values\ntried", "Error left\n(worst)", "Values found\n(by guess)"):
        table.add_column(title, justify="right", no_wrap=True)
    table.add_column("Result", no_wrap=True)
    for finding in findings:
        table.add_row(Text(finding.title, "bold"))
        for method, score in finding.scores.items():
            if score:
                table.add_row(f"  {_METHODS[method]}", *_cells(score))
        if not any(finding.scores.values()):
            table.add_row("  no method applies", style="dim")
    return table


def _has_fleets(found: "Audit") -> bool:
    return len(set(found.owners.values())) < len(found.farms)


def _owners_table(found: "Audit") -> Table:
    """Each owner by its most successful method."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Owner", overflow="fold")
    for title in ("Farms", "After the fit", "After its forecasts"):
        table.add_column(title, justify="right", no_wrap=True)
    views = [each.by_owner for each in found.findings if each.view in ("models", "forecasts")]
    for owner, farms in Counter(found.owners.values()).most_common():
        name = Text(console.printable(owner).replace("\n", "\\n"))
        table.add_row(name, str(farms), *(_least_left(view[owner]) or "n/a" for view in views))
    return table


def _least_left(scores: "dict[str, Score | None]") -> str:
    """Implied output is left out, since it is no measured value."""
    kept = [e for key, e in scores.items() if e and "implied" not in key]
    if not kept:
        return ""
    return f"{min(e.error_left for e in kept):.2f} ({min(e.worst_error_left for e in kept):.2f})"


def _cells(score: "Score") -> list[str | Text]:
    if score.recovers_data:
        result = Text("RECOVERS DATA", "bold red")
    elif score.worst_error_left < _NOTHING_NEW:
        result = Text("better guess", "yellow")
    else:
        result = Text("nothing new", "green")
    return [
        f"{score.values:,}",
        f"{score.error_left:.2f} ({score.worst_error_left:.2f})",
        f"{100 * score.recovered:.0f} % ({100 * score.guessed:.0f} %)",
        result,
    ]


def _acceptance(found: "Audit") -> str:
    if not found.refusals:
        return "A node with the default policy would accept this job as its first."
    reasons = "".join(f"\n- {each}" for each in found.refusals)
    return f"A node with the default policy would refuse this job:{reasons}"


def _verdict(found: "Audit") -> str:
    counted = [each for each in found.findings if each.within_assumptions]
    if not found.passed:
        failed = [each for each in counted if each.recovers_data]
        who = "; ".join(each.title.lower() for each in failed)
        advice = ""
        if all(each.view.endswith(("forecasts", "made_up", "forger")) for each in failed):
            advice = " A larger --min-error-left, --blur or --forecast-noise would disclose less."
        if all(each.view == "totals" for each in failed):
            advice = (
                " Give each portfolio more owners, and let none differ from another by just a few."
            )
        return f"FAILED. Other farms' data was recovered by: {who}.{advice}"
    tried = sum(bool(score) for each in counted for score in each.scores.values())
    untested = [each.title.lower() for each in counted if not any(each.scores.values())]
    return (
        f"PASSED. None of the {tried} attempts that apply recovered a farm's data. "
        + (f"Not tested, since no method applies: {'; '.join(untested)}. " if untested else "")
        + "That is evidence, and not a proof."
        + _forecast_note(found)
        + _least_note(found)
        + _totals_note(found)
    )


def _forecast_note(found: "Audit") -> str:
    """A pass must not hide what forecasts tell."""
    scores = next(each for each in found.findings if each.view == "forecasts").scores.items()
    if not (left := [each for key, each in scores if each and "implied" not in key]):
        return ""
    mean, worst = min(e.error_left for e in left), min(e.worst_error_left for e in left)
    return (
        f"\nIts forecasts cut {'an owner' if _has_fleets(found) else 'a farm'}'s error about the "
        f"others to {mean:.2f} of what it was, and to {worst:.2f} about the most exposed farm."
    )


def _least_note(found: "Audit") -> str:
    """An average can hide one column that is nearly known."""
    views = [each for each in found.findings if each.view in _SINGLE_OWNERS]
    left = [(e.least_error_left, key) for view in views for key, e in view.scores.items() if e]
    if not left:
        return ""
    least, method = min(left)
    return (
        f"\nNo single owner, honest or not, was left with less than {least:.2f} about any one "
        f'column. The nearest came by "{_METHODS[method].strip()}".'
    )


def _totals_note(found: "Audit") -> str:
    """A pass must not hide what the members have agreed to give away."""
    views = [each for each in found.findings if each.view == "totals"]
    if not (left := [each for view in views for each in view.scores.values() if each]):
        return ""
    mean, worst = min(e.error_left for e in left), min(e.worst_error_left for e in left)
    return (
        f"\nIts totals cut a receiver's error about their farms to {mean:.2f} of what it was, and "
        f"to {worst:.2f} about the most exposed farm."
    )


def _marked_note(finding: "Finding") -> str:
    once, again = finding.scores["marked_rows"], finding.scores["marked_again"]
    if not (once and again):
        return ""
    return (
        f'"{finding.title}" is not counted, since no node can prevent it: each column that it '
        f"makes up reads one training row, to within the blur. That left {once.error_left:.2f} "
        f"in those rows, and {again.error_left:.2f} if it spends all fits that a default node "
        "accepts on the same rows."
    )


def _why_not_counted(found: "Audit", finding: "Finding") -> str:
    """What a line that says RECOVERS DATA means, where it does not fail the audit."""
    lead, t = f'"{finding.title}" recovers data, and is not counted:', found.threshold
    if finding.view == "too_many":
        *first, last = finding.nodes[0]
        advice = "A higher --threshold needs 3 more nodes, run by independent parties."
        if not _has_fleets(found):
            advice += " Each farm was taken for its own owner. If that is not so, give --owners."
        return (
            f"{lead} the threshold is {t}, so any {t + 1} nodes that pool their shares, such as "
            f"{', '.join(first)} and {last}, can read every farm. Join only if no party "
            f"controls that many. {advice}"
        )
    if finding.view == "told":
        return f"{lead} it takes a third owner's current values, hour by hour, and made-up columns."
    if protocol_named(found.settings.protocol.name).exposure:
        return f"{lead} the protocol {found.settings.protocol.name} hides nothing from that party."
    does = "keep to the protocol" if finding.view == "lying" else "share nothing with any node"
    return (
        f"{lead} a fit of several components trusts the coordinator to {does}. An owner who does "
        "not sets trust_coordinator = false. --no-trust-coordinator audits that fit."
    )

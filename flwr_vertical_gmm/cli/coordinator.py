"""`vgmm coordinator`: the SuperLink, and the runs on it."""

import json
import shlex
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_vertical_gmm import files
from flwr_vertical_gmm.cli import console, services
from flwr_vertical_gmm.cli.model_options import with_settings
from flwr_vertical_gmm.errors import FederationError, InputError, Kind
from flwr_vertical_gmm.settings import DataSettings, RuntimeSettings, Settings
from flwr_vertical_gmm.settings.layout import iso, seconds

if TYPE_CHECKING:
    from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder

app = typer.Typer(no_args_is_help=True, help="Set up the SuperLink, then fit and forecast on it.")

_DELAY_SECONDS = 120
Folder = Annotated[
    Path,
    typer.Argument(metavar="DIR", callback=services.as_owner, help="The coordinator's own folder."),
]
Timeout = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        min=1,
        help="How long to wait for a node's reply.",
        show_default=f"{RuntimeSettings.timeout:g}, in {RuntimeSettings.retries + 1} tries",
    ),
]
Afresh = Annotated[bool, typer.Option("--afresh", help="Give up an unfinished fit.")]


def _date(text: str, unset: str, *flag: str) -> Any:
    return typer.Option(*flag, metavar="DATE", help=text, show_default=unset)


TrainUntil = Annotated[
    str | None, _date("Fit on the rows before this UTC time.", "an hour ago, if the nodes allow")
]


@app.command()
def init(
    folder: Folder,
    address: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where nodes will connect.")],
    certificate: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="To use a SuperLink that runs there already, its ca.crt."
        ),
    ] = None,
) -> None:
    """Create the coordinator's folder, with TLS certificates and Flower's configuration."""
    from flwr_vertical_gmm.deploy.address import Address
    from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder

    if certificate:
        made = CoordinatorFolder.create_beside(folder, Address.of(address), certificate)
    else:
        made = CoordinatorFolder.create(folder, Address.of(address))
    services.say(
        f"Nodes will connect at {made.config.address}, and trust {made.authority}.\n"
        "Give each owner's card to `vgmm coordinator admit`."
    )


@app.command()
def admit(
    folder: Folder,
    cards: Annotated[list[Path], typer.Argument(metavar="CARD...", help="Nodes' public cards.")],
) -> None:
    """Let these nodes connect. A running SuperLink takes them up at once."""
    from flwr_vertical_gmm.deploy.coordinator.records import LastFit
    from flwr_vertical_gmm.deploy.roster import doubts_about

    opened, served = _opened(folder), {}
    for each in opened.admit(cards):
        services.say(f"Admitted: {each.card.fingerprint}  {each.card.label}")
        if opened.config.superlink:
            key = shlex.quote(str(opened.write_key(each)))
            services.say(f"  Let it connect with: flwr supernode register {key}")
    with suppress(InputError):  # There may be no model yet.
        served = LastFit.load(opened.path).summary.owners
    for doubt in doubts_about([each.card for each in opened.cards()], served):
        console.warn(doubt)
    roster(folder)


@app.command()
def remove(
    folder: Folder,
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Nodes' names.")],
) -> None:
    """Disconnect these nodes for good. The model goes on serving the others."""
    _opened(folder).remove(names)
    services.say(f"Removed: {', '.join(names)}")
    roster(folder)


@app.command()
def roster(folder: Folder) -> None:
    """Write the roster bundle: the address, the certificate and every admitted node's card."""
    opened = _opened(folder)
    bundle = opened.bundle()
    bundle.save(opened.roster)
    services.say(
        f"Send {opened.roster} to all {len(bundle.cards)} owners, for `vgmm node join`.\n"
        f"The federation's fingerprint, which they compare among themselves:\n{bundle.fingerprint}"
    )


@app.command()
def renew(folder: Folder) -> None:
    """Issue a new certificate, for the address in coordinator.toml. Every owner must join again."""
    from flwr_vertical_gmm.deploy.documents import alone

    opened = _opened(folder)
    with alone(opened.superlink_lock, "The SuperLink is running. Stop it first."):
        opened.issue_certificates()
    services.say("It has a new certificate. Every owner must join again, and restart its node.")
    roster(folder)


@app.command()
def start(
    folder: Folder,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT", help="Serve /health and /metrics, on 127.0.0.1 by default."
        ),
    ] = None,
) -> None:
    """Run the SuperLink until it is stopped, with TLS and node authentication."""
    with services.until_stopped():
        from flwr_vertical_gmm.deploy.coordinator.status import CoordinatorStatus
        from flwr_vertical_gmm.deploy.coordinator.superlink import Supervisor
        from flwr_vertical_gmm.deploy.metrics import serving

        opened = _opened(folder)
        supervisor = Supervisor(opened, services.log)
        with serving(
            metrics, lambda: CoordinatorStatus.of(opened).observation(supervisor.restarts)
        ):
            supervisor.run()


@app.command()
@with_settings(data=False)
def fit(
    settings: Settings,
    folder: Folder,
    train_until: TrainUntil = None,
    timeout: Timeout = None,
    afresh: Afresh = False,
) -> None:
    """Fit a model from the start, with every admitted node."""
    from flwr_vertical_gmm.deploy.coordinator.submit import config_of

    _require_no_stages(settings)
    stated = {"layout.end": train_until, "runtime.timeout": timeout}
    _fit(folder, "fit", {**config_of(settings), **stated}, afresh=afresh)


@app.command()
@with_settings(data=False)
def backtest(
    settings: Settings,
    folder: Folder,
    first: Annotated[
        str,
        typer.Option(
            "--from", metavar="DATE", help="Fit before this UTC time, and forecast from it."
        ),
    ],
    last: Annotated[
        str | None, _date("The last issue time, in UTC.", "the newest", "--until")
    ] = None,
    refit_every: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Refit on the way, as the service would.")
    ] = None,
    refit_window: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Train those refits on the last DAYS.")
    ] = None,
    timeout: Timeout = None,
) -> None:
    """Fit and forecast a past period, so that each owner can make its own report.

    Do it before going live: nodes give no forecasts for a period that they have trained on.
    """
    from flwr_vertical_gmm.deploy.coordinator import backtest as runs
    from flwr_vertical_gmm.deploy.coordinator.submit import config_of
    from flwr_vertical_gmm.federation.server.refitting import SETTLED_SECONDS, Schedule

    schedule = Schedule.of(DataSettings(refit_every=refit_every, refit_window=refit_window))
    opened, newest = _opened(folder), int(time.time()) - SETTLED_SECONDS
    begin, end = seconds(first), min(seconds(last), newest) if last else newest
    if end < begin:
        raise InputError(
            f"The period would end at {iso(end)}, before it begins. Give an earlier --from."
        )
    _require_no_stages(settings)
    if runs.needs_fit(opened, begin):
        stated = {"layout.end": iso(begin), "runtime.timeout": timeout}
        _fit(folder, "fit", {**config_of(settings), **stated}, afresh=False)
    else:
        services.end_tidily()
        services.say(
            "The model is trained up to there, so it serves as it is, with its own settings."
        )
    patience = timeout or RuntimeSettings.timeout
    list(runs.forecasts(opened, begin, end, schedule, patience, services.listener()))
    services.say("Each owner now runs `vgmm node report DIR`, and sees its own farms alone.")


@app.command()
def refit(
    folder: Folder,
    train_from: Annotated[str | None, _date("The first training time.", "the last fit's")] = None,
    train_until: TrainUntil = None,
    max_iter: Annotated[
        int | None,
        typer.Option(metavar="N", help="The most EM iterations.", show_default="the last fit's"),
    ] = None,
    timeout: Timeout = None,
    afresh: Afresh = False,
    window: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Train on the last DAYS only.")
    ] = None,
) -> None:
    """Fit on newer rows, starting from the current model. That one serves meanwhile."""
    period = {"layout.start": train_from, "layout.end": train_until, "run.days": window}
    stated = {**period, "model.max_iter": max_iter, "runtime.timeout": timeout}
    _fit(folder, "refit", stated, afresh=afresh)


@app.command()
def resume(folder: Folder, timeout: Timeout = None) -> None:
    """Carry on with a fit that stopped."""
    _fit(folder, "resume", {"runtime.timeout": timeout}, afresh=False)


@app.command()
def forecast(
    folder: Folder,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep running, and forecast every interval.")
    ] = False,
    delay: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="With --follow, the time that farms have to add an interval's row.",
            show_default=str(_DELAY_SECONDS),
        ),
    ] = None,
    first: Annotated[
        str | None, _date("The first issue time, in UTC.", "the first not served", "--from")
    ] = None,
    last: Annotated[
        str | None, _date("The last issue time, in UTC.", "the newest", "--until")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", min=1, help="Go on without a node after this.", show_default="120"
        ),
    ] = None,
    forecast_noise: Annotated[
        float | None,
        typer.Option(metavar="X", help="The noise on forecasts.", show_default="the fit's"),
    ] = None,
    refit_every: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS", help="With --follow, refit when the model's newest row is this old."
        ),
    ] = None,
    refit_window: Annotated[
        float | None,
        typer.Option(
            metavar="DAYS",
            help="Train those refits on the last DAYS.",
            show_default="as refit does",
        ),
    ] = None,
) -> None:
    """Have each farm add its forecasts to its own file."""
    from flwr_vertical_gmm.deploy.coordinator import forecast_service, submit
    from flwr_vertical_gmm.federation.server.refitting import Schedule

    stated = {"runtime.timeout": timeout, "protocol.forecast_noise": forecast_noise}
    _require_valid({**stated, "data.test_from": first, "data.test_until": last})
    if (first or last) if follow else delay is not None:
        raise InputError("Give either --follow with its --delay, or --from and --until.")
    if delay is not None and not 0 <= delay <= 86_400:
        raise InputError(f"--delay cannot be {delay}. Give 0 to 86400 seconds.")
    if (refit_every is not None and not follow) or (refit_window is not None and not refit_every):
        raise InputError("--refit-window needs --refit-every, which needs --follow.")
    if follow:
        schedule = None if refit_every is None else Schedule(refit_every, refit_window)
        with services.until_stopped():
            wait = _DELAY_SECONDS if delay is None else delay
            forecast_service.follow(_opened(folder), wait, stated, services.listener(), schedule)
    else:
        services.end_tidily()
        period = {"run.first": first, "run.last": last}
        submit.run(_opened(folder), "forecast", {**stated, **period}, services.listener())


@app.command()
def status(
    folder: Folder,
    as_json: Annotated[bool, typer.Option("--json", help="Print it for a program.")] = False,
) -> None:
    """Show the nodes, the model, the newest forecasts and the runs."""
    from flwr_vertical_gmm.deploy.coordinator.status import CoordinatorStatus

    found = CoordinatorStatus.of(_opened(folder))
    if as_json:
        typer.echo(json.dumps(found.document(), indent=2))
    else:
        services.say("\n".join(found.lines()))
    if found.unreachable:
        raise FederationError(found.unreachable)


def _opened(folder: Path) -> "CoordinatorFolder":
    from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder

    return CoordinatorFolder(folder)


def _require_no_stages(settings: Settings) -> None:
    if settings.data.stages:
        raise InputError("A farm's own stage is its owner's choice, in its node.toml.")


def _require_valid(stated: Mapping[str, Any]) -> None:
    from flwr_vertical_gmm.settings.parsing import from_run_config

    from_run_config({key: value for key, value in stated.items() if value is not None})


def _fit(path: Path, task: str, stated: Mapping[str, Any], *, afresh: bool) -> None:
    from flwr_vertical_gmm.deploy.coordinator import refits, status, submit
    from flwr_vertical_gmm.deploy.documents import alone

    _require_valid(stated)
    folder = _opened(path)
    if afresh:
        with alone(folder.fit_lock, "A fit is running. Stop it, or wait for it."):
            files.remove(folder.checkpoint)
    # An earlier fit's checkpoint stops a new one, with an error that has the remedy.
    blocked = task != "resume" and folder.checkpoint.exists()
    services.end_tidily()
    try:
        submit.run(folder, task, stated, services.listener())
    except FederationError as error:
        if error.kind is Kind.TOO_EARLY:
            raise FederationError(f"{error}\n{refits.TOO_EARLY}") from None
        if blocked or not folder.checkpoint.exists():
            raise
        raise FederationError(
            f"{error}\n`vgmm coordinator resume` carries on from there."
        ) from None
    services.say(status.model_line(folder))

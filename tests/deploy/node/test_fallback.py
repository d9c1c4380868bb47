"""A farm gets its own forecast in time, in a file apart, whenever the joint one is of no use."""

import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Message

from flwr_vertical_gmm import FarmModel, FederationError, LayoutSettings, Portfolio, wire
from flwr_vertical_gmm.deploy.metrics import exposition
from flwr_vertical_gmm.deploy.node.fallback import Fallback, patience
from flwr_vertical_gmm.deploy.node.farm_source import SourceHolding, sources_of
from flwr_vertical_gmm.deploy.node.link import Link
from flwr_vertical_gmm.deploy.node.record import FarmRecord, NodeRecord
from flwr_vertical_gmm.deploy.node.responder import Responder
from flwr_vertical_gmm.deploy.node.service import NodeService
from flwr_vertical_gmm.deploy.node.sql.settings import TableConfig
from flwr_vertical_gmm.deploy.node.status import NodeStatus
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.node.serving import ForecastOwner
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.forecasting.forecast_file import Quantiles, read_forecast, read_since
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.tracking import Tracks, load_tracks, save_tracks
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.node.farms import HOUR, NAMES, NEXT, RELEASED, Farms, vgmm
from tests.deploy.node.test_sister_farms import SISTER, add_sister, export

pytestmark = pytest.mark.slow
TIME = NEXT + 24 * HOUR
ENDED = TIME + HOUR
ASKED, DEADLINE = ENDED + 120, ENDED + 300


def start(farms):
    farms.start()
    fallback = Fallback(farms.logbook, clock=lambda: farms.now)
    farms.responders["north"] = Responder(farms.node(), farms.logbook, fallback=fallback)
    farms.wait_until(farms.now)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """North has a sister, and both have been tracked for a day."""
    farms = Farms(tmp_path_factory.mktemp("fitted"))
    add_sister(farms)
    for name in NAMES:
        farms.configure(name, policy=replace(farms.node().config.policy, values_per_equation=2))
    farms.fit()
    farms.forecast(TIME - 25 * HOUR, TIME - 3 * HOUR, noise=0.1)
    return farms.folder


@pytest.fixture
def live(farms, fitted):
    for name in NAMES:
        shutil.copytree(fitted / name, farms.folder / name, dirs_exist_ok=True)
        farms.start(name)
    farms.now = ENDED - 1
    start(farms)
    farms.now = ASKED
    return farms


def made_alone(farms, farm="north"):
    file = farms.node().farms[farm].output / "alone.csv"
    return np.unique(read_since(file, None).issue_times).tolist()


def status(farms):
    return NodeStatus.of(farms.node(), farms.logbook.snapshot())


def why(farms, farm="north"):
    """The cause and the reason of the farm's one forecast made alone."""
    document = status(farms).document()["farms"][farm]
    (cause,), (entry,) = (
        filter(document["alone_counts"].get, document["alone_counts"]),
        document["alone"],
    )
    return cause, entry["reason"]


@pytest.mark.parametrize(
    ("layout", "overdue", "seconds"),
    [
        ({"step": HOUR}, 900, 300),
        ({"step": 300}, 900, 150),
        ({"step": HOUR, "day_ahead": "12:00 UTC"}, 900, 300),
        ({"step": HOUR}, 2700, 900),
    ],
)
def test_the_deadline_follows_the_default_delay_and_fits_the_step(layout, overdue, seconds):
    assert patience(LayoutSettings(**layout), overdue) == seconds


def test_with_no_coordinator_it_is_written_once_and_the_joint_one_can_follow(live):
    farm = live.farm()
    others = {e: e.read_bytes() for e in farm.output.iterdir() if e.is_file()}
    live.wait_until(DEADLINE - 1)
    assert not made_alone(live)
    live.wait_until(DEADLINE)
    assert {path: path.read_bytes() for path in others} == others
    start(live)
    live.wait_until(DEADLINE + 700)
    rows, said = read_forecast(farm.output / "alone.csv"), f"alone for {iso(TIME)}, in alone.csv: "
    assert rows.issue_times.tolist() == [TIME, TIME]
    assert sum(f"Farm 'north': Forecast made {said}The coordinator" in e for e in live.log) == 1
    assert f"Made {said}The coordinator did not ask" in vgmm("status", farm.node).output
    assert (
        'vgmm_node_alone_total{cause="overdue",farm="north"} 1.0'
        in exposition(status(live).observation()).decode()
    )

    # The file has later rows, which the forecast must not have seen.
    whole = sources_of(live.node().farms)["north"].whole().farms[0]
    so_far = replace(whole, power=np.where(whole.times > TIME, np.nan, whole.power))
    model, tracks = FarmModel.load(farm.model_file), load_tracks(farm.forecast_file)
    own, untracked = (Forecaster(so_far).alone(model, np.array([TIME]), e) for e in (tracks, None))
    np.testing.assert_allclose(rows.values, Quantiles.of(own).values, atol=1e-4)
    assert np.abs(rows.values - Quantiles.of(untracked).values).max() > 0.01

    live.forecast(TIME, noise=0.1)
    assert read_forecast(farm.forecast_file).issue_times[-1] == TIME
    assert status(live).problems == [] and why(live)[0] == "overdue"


def test_nothing_is_made_alone_beside_a_joint_forecast(live):
    live.forecast(TIME, noise=0.1)
    live.wait_until(DEADLINE + 700)
    assert not (live.farm().output / "alone.csv").exists()


def test_after_a_refusal_it_is_written_at_once(live):
    live.configure(policy=replace(live.node().config.policy, min_forecast_noise=0.5))
    live.forecast(TIME, noise=0.1)
    live.wait_until(ASKED)
    assert made_alone(live) == made_alone(live, SISTER) == [TIME]
    assert why(live)[0] == "refused" and "at least 0.5" in why(live)[1]


def test_a_rejected_answer_gives_the_times_that_were_asked_and_have_ended(live, monkeypatch):
    def reject(*_):
        raise RefusalError("The answer is impossible.")

    monkeypatch.setattr(ForecastOwner, "deliver", reject)
    with pytest.raises(FederationError):
        live.forecast(TIME + 30 * HOUR, TIME + 32 * HOUR, noise=0.1)
    live.now = TIME + 32 * HOUR - 1
    live.responders["north"].watch()
    assert TIME + 31 * HOUR not in made_alone(live)
    live.now = TIME + 99 * HOUR
    with pytest.raises(FederationError):
        live.forecast(TIME + 60 * HOUR, TIME + 61 * HOUR, noise=0.1)
    live.responders["north"].watch()
    assert {TIME + 60 * HOUR, TIME + 61 * HOUR} <= set(made_alone(live))
    assert (
        "The answer is impossible."
        in live.logbook.snapshot().farms["north"].alone[TIME + 60 * HOUR]
    )


def test_after_a_closed_session_it_is_written_at_once(live):
    close = Packet("a", "forecast", body=wire.encode({"name": "close", "reason": "No\nquorum."}))
    with live.grid() as grid:
        grid.send_and_receive([Message(close.content(), next(iter(grid.get_node_ids())), "query")])
    live.wait_until(ASKED)
    assert why(live) == ("closed", "The coordinator gave up. No quorum.")


@pytest.mark.parametrize("comes", [True, False])
def test_a_declined_time_waits_for_a_late_row_until_the_deadline(live, comes):
    path = live.folder / "north" / "output.csv"
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: 1 + 36 * 24 + 2]))
    for name in NAMES[1:3]:
        live.keep_rows(TIME - HOUR, name)
    live.forecast(TIME, noise=0.1)
    live.wait_until(ASKED)
    assert not made_alone(live)
    if comes:
        export(live)
    live.wait_until(DEADLINE - 1)
    assert made_alone(live) == [TIME] * comes
    live.wait_until(DEADLINE)
    assert why(live)[0] == "declined" and "no farm had a current value" in why(live)[1]


def test_it_is_written_in_the_middle_of_a_fit(live, monkeypatch):
    def train(holding, layout):
        if live.farm().output in holding.forecast_file.parents:
            watch = threading.Thread(target=live.wait_until, args=[DEADLINE])
            watch.start()
            watch.join(60)
        raise RefusalError("That is enough.")

    monkeypatch.setattr(SourceHolding, "table", train)
    monkeypatch.setattr("flwr_vertical_gmm.federation.node.admission.screen", lambda *_: None)
    with pytest.raises(FederationError, match="That is enough"):
        live.fit()
    assert why(live) == ("overdue", "The node was busy with a fit.")


@pytest.mark.parametrize("spoilt", ["model.npz", "alone.csv"])
def test_one_farms_fault_stops_no_sister_and_is_tried_again(live, spoilt):
    path = live.node().farms[SISTER].output / spoilt
    kept = path.read_bytes() if path.exists() else None
    path.write_text("41.5")
    live.wait_until(DEADLINE)
    (problem,) = status(live).problems
    assert made_alone(live) == [TIME]
    assert problem.startswith(f"Farm {SISTER!r}: The own forecast") and "41.5" not in problem
    path.write_bytes(kept) if kept else path.unlink()
    live.wait_until(DEADLINE + 15)
    assert made_alone(live, SISTER) == [TIME] and status(live).problems == []


def test_a_farm_whose_joint_file_is_spoilt_gets_its_own_at_once(live):
    live.farm().forecast_file.write_text("?")
    live.forecast(TIME, noise=0.1)
    live.wait_until(ASKED)
    assert (made_alone(live), made_alone(live, SISTER)) == ([TIME], [])


def test_it_keeps_to_the_last_schedule_that_any_forecast_could_read(live):
    schedule = live.folder / "north" / "outages.csv"
    schedule.write_text(
        "farm,start,end,available_mw\nnorth,2024-02-06T00:00Z,2024-02-07T00:00Z,2\n"
    )
    live.configure_data(availability="outages.csv")
    live.forecast(TIME - HOUR, noise=0.1)
    schedule.unlink()
    live.wait_until(DEADLINE)
    assert 0 < read_forecast(live.farm().output / "alone.csv").values.max() <= 2


def test_a_total_of_the_nodes_own_farms_is_made_alone_too(live):
    live.node().client().agree([Portfolio("own", {"north": 1, SISTER: 0.5}, "north")])
    live.wait_until(DEADLINE)
    folders = [live.node().total_folder("own"), *(e.output for e in live.node().farms.values())]
    total, north, sister = (read_forecast(each / "alone.csv").values for each in folders)
    np.testing.assert_allclose(total.mean(axis=1), (north + sister / 2).mean(axis=1), rtol=0.03)
    assert not (folders[0] / "forecast.csv").exists()


def with_skill(farms, gain, coverage, outcomes):
    file, filled = farms.farm().forecast_file, 1 - (1 - 1 / 720) ** outcomes
    joint, alone = load_tracks(file)
    scores = (
        filled * np.array([[0.03 * (1 - gain), coverage, 1], [0.03, 0.9, 1]])[..., None] * [1, 1]
    )
    save_tracks(file, Tracks(replace(joint, scores=scores[0]), replace(alone, scores=scores[1])))


@pytest.mark.parametrize(
    ("gain", "coverage", "outcomes", "words"),
    [
        (-4.04, 0.9, 168, "404% worse than the farm's own"),
        (0.02, 0.55, 168, "Only 55% of recent outcomes"),
        (-4.04, 0.1, 167, None),
        (-0.14, 0.61, 999, None),
    ],
)
def test_health_reacts_to_bad_skill_once_enough_outcomes_are_in(
    live, gain, coverage, outcomes, words
):
    with_skill(live, gain, coverage, outcomes)
    assert [words in each for each in status(live).observation().problems] == [True] * bool(words)


@pytest.mark.parametrize(
    ("gain", "outcomes", "made"), [(-0.1, 999, 1), (-0.02, 999, 0), (-1, 99, 0)]
)
def test_a_farm_that_joining_harms_gets_both_forecasts(live, gain, outcomes, made):
    with_skill(live, gain, 0.9, outcomes)
    live.forecast(TIME, noise=0.1)
    live.wait_until(ASKED)
    assert (made_alone(live), made_alone(live, SISTER)) == ([TIME] * made, [])
    assert read_forecast(live.farm().forecast_file).issue_times[-1] == TIME
    assert not made or why(live)[0] == "worse"


def test_the_third_format_of_the_record_keeps_what_was_made_alone(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures" / "status_v3.json", tmp_path / "status.json")
    own = NodeRecord.load(tmp_path, "north").farms["north"]
    assert (own.alone, own.alone_counts) == (
        {NEXT: "The node was busy with a fit."},
        {"overdue": 1},
    )


def test_the_service_fills_file_and_table_while_its_link_hangs(farms, monkeypatch):
    """With a folder of release 0.1, and the real clock."""
    folder, newest = farms.folder / "north", int(time.time()) // HOUR * HOUR - HOUR
    table = pd.read_csv(RELEASED / "north" / "output.csv")
    table["time"] = [iso(newest - HOUR * back) for back in reversed(range(len(table)))]
    table.to_csv(folder / "output.csv", index=False)
    (url := folder / "url").write_text("sqlite:///out.db")
    url.chmod(0o600)
    farms.configure(overdue_after=3, forecast_sql=TableConfig("forecast", "file:url"))
    NodeRecord(farms={"north": FarmRecord(watched_until=newest - 1)}).save(folder)
    stored = []

    def hang(_):
        for _ in range(600):
            with suppress(sqlite3.Error), closing(sqlite3.connect(folder / "out.db")) as database:
                stored[:] = database.execute("SELECT q50 FROM forecast_alone").fetchall()
            if stored:
                break
            time.sleep(0.1)
        raise KeyboardInterrupt

    monkeypatch.setattr(Link, "online", hang)
    with pytest.raises(KeyboardInterrupt):
        NodeService(folder, farms.log.append).run()
    rows = read_forecast(folder / "output" / "alone.csv")
    assert set(rows.issue_times) == {newest}
    assert sorted(stored) == [(pytest.approx(each),) for each in sorted(rows.values[:, 9])]

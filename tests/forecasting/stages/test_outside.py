from dataclasses import dataclass, replace

import numpy as np
import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.farm_columns import Answer
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.baselines import Baselines
from flwr_vertical_gmm.forecasting.stages.outside import OutsideFile
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.settings.layout import iso
from tests.forecasting.plain_fit import HOUR, START, fit, make_farms, make_layout, scored

FARM, LAYOUT = make_farms(rows=1000)[0], make_layout(700, horizons=[1, 3])
TIMES = FARM.times[700:-3]
GUESSES = FARM.power + np.random.default_rng(1).normal(size=1000)


@dataclass
class Vendor:
    """Knows the outcome to about 1 MW."""

    levels: tuple[float, ...] | None = None
    factor: float = 1.0

    def predict(self, issue_times, target_times):
        points = self.factor * GUESSES[(target_times - START) // HOUR]
        if self.levels is None:
            return points
        return np.clip(points[..., None] + np.linspace(-1.3, 1.3, len(self.levels)), 0, 50)


def write(path, vendor, header):
    issued = FARM.times[:-3]
    targets = issued[:, None] + HOUR * np.array([1, 3])
    values = vendor.predict(issued, targets).reshape(targets.size, -1).tolist()
    rows = zip(issued.repeat(2), targets.ravel(), values, strict=True)
    lines = [",".join([iso(issue), iso(target), *map(repr, row)]) for issue, target, row in rows]
    path.write_text("\n".join([f"issue_time,target_time,{header}", *lines]))
    return f"file:{path}"


@pytest.mark.parametrize(
    ("vendor", "header"), [(Vendor(), "point"), (Vendor((0.1, 0.5, 0.9)), "q10,q50,q90")]
)
def test_a_good_outside_forecast_is_kept_whether_object_or_file(vendor, header, tmp_path):
    forecasters = [Forecaster(FARM, vendor)]
    models = fit(forecasters, LAYOUT)
    scores = scored(forecasters, models, TIMES).overall
    assert scores.over_persistence.share > 0.7
    assert scores.joint.coverage == pytest.approx(0.9, abs=0.06)
    assert abs(scores.over_alone.share) < 0.01
    with pytest.raises(InputError, match=r"'upwind'.*Python object"):
        scored([Forecaster(FARM)], models, TIMES)

    from_file = fit([Forecaster(FARM, write(tmp_path / "a.csv", vendor, header))], LAYOUT)
    remembered = scored([Forecaster(FARM)], from_file, TIMES)
    assert remembered.stage == "file"
    assert remembered.overall.joint.pinball == pytest.approx(scores.joint.pinball)


def test_standard_normal_scores_give_the_bought_quantiles_back_also_without_own_data():
    vendor = Vendor((0.1, 0.5, 0.9))
    (model,) = fit([Forecaster(FARM, vendor)], LAYOUT)
    cases = len(TIMES)
    normal = ConditionalMixture(np.ones((cases, 1)), np.zeros((cases, 1, 2)), np.eye(2)[None])
    bought = vendor.predict(TIMES, TIMES[:, None] + HOUR * np.array([1, 3])).reshape(-1, 3)
    assert {0, 50} <= set(bought[:, 1])
    for farm in (FARM, replace(FARM, power=np.full(1000, np.nan))):
        forecast = Forecaster(farm, vendor).forecast(model, [Answer(TIMES, 0, (), normal)])
        np.testing.assert_allclose(forecast.quantile(vendor.levels).T, bought, atol=1e-3)
        assert (forecast.point_masses()[0][bought[:, 1] == 0] > 0.4999).all()
        assert np.isfinite(forecast.pdf(bought.T)).all()


def test_where_the_bought_forecast_stops_the_built_in_model_takes_over(tmp_path):
    path = tmp_path / "a.csv"
    forecasters = [Forecaster(FARM, write(path, Vendor((0.1, 0.9)), "q10,q90"))]
    models = fit(forecasters, LAYOUT)
    path.write_text("\n".join(path.read_text().splitlines()[:1300]))
    card = scored(forecasters, models, TIMES)
    assert card.overall.rows == 2 * len(TIMES)
    assert "lacks its extras or outside forecast at 297 of 297" in card.notes[0]
    assert np.isfinite(Baselines(forecasters[0], models[0], TIMES, np.ones(297, int)).alone()).all()
    write(path, Vendor((0.2, 0.8)), "q20,q80")
    with pytest.raises(InputError, match="other quantiles"):
        scored(forecasters, models, TIMES)


def test_a_file_gives_the_latest_forecast_that_was_issued_in_time(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(
        "Issue Time;Target Time;Point (kW)\n"
        "2024-01-01T03:00+01:00;2024-01-01T05:00Z;2000,5\n"
        "2024-01-01T00:00Z;2024-01-01T05:00Z;1000,5\n"
        "2024-01-01T03:00Z;2024-01-01T05:00Z;\n"
        "2024-01-01T04:00Z;2024-01-01T05:00Z;3000,5\n"
        "2024-01-01T04:00Z;2024-01-01T05:00Z;3000,5\n"
    )
    issued = START + HOUR * np.arange(-1, 5)
    found = OutsideFile("north", path, "MW").predict(issued, START + HOUR * np.tile([5, 6], (6, 1)))
    np.testing.assert_array_equal(found[:, 0, 0], [np.nan, 1.0005, 1.0005, 2.0005, 2.0005, 3.0005])
    assert np.isnan(found[:, 1]).all()


@pytest.mark.parametrize(("last", "expected"), [("5", 52.25), ("53.69", 53.69)])
def test_a_last_line_that_was_cut_short_leaves_the_earlier_issue(tmp_path, caplog, last, expected):
    path = tmp_path / "a.csv"
    rows = [f"{iso(START + k * HOUR)},{iso(START + 5 * HOUR)},{50.25 + k}\n" for k in range(3)]
    cut = f"{iso(START + 3 * HOUR)},{iso(START + 5 * HOUR)},{last}"
    path.write_text("".join(["issue_time,target_time,point\n", *rows, cut]))
    issued = np.array([START + 4 * HOUR])
    assert OutsideFile("north", path, "MW").predict(issued, issued[:, None] + HOUR) == expected
    assert ("may still be being written" in caplog.text) == (last == "5")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("target_time,point\n2024-01-01T01:00Z,1", "no column called issue_time"),
        ("issue_time,target_time,mw\n{times},1", "no column of forecasts"),
        ("issue_time,target_time,q0.1,q90\n{times},1,2", "levels in percent"),
        ("issue_time,target_time,point (MWh)\n{times},1", "Give them in MW"),
        (
            "issue_time,target_time,point\n{times},1\n{times},2",
            "line 3 has the same issue and target time",
        ),
        ("issue_time,target_time,point\n2024-01-01 00:00,2024-01-01 01:00,1", "no time zone"),
        ("issue_time,target_time,point\n{times},inf", "line 2.*not a finite number"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, words):
    path = tmp_path / "a.csv"
    path.write_text(content.format(times="2024-01-01T00:00Z,2024-01-01T01:00Z"))
    with pytest.raises(InputError, match=f"Farm 'upwind'.*{words}"):
        Forecaster(FARM, f"file:{path}").table(LAYOUT)


@pytest.mark.parametrize(
    ("stage", "words"),
    [
        (Vendor(factor=1000), "far above"),
        (Vendor(factor=0.001), "far below"),
        (Vendor((10, 90)), "do not increase between 0 and 1"),
        (type("Flat", (), {"levels": None, "predict": lambda *_: [1.0]})(), "shape"),
        (object(), "cannot be a local stage"),
        ("lightgbm", "no local stage 'lightgbm'"),
        ("file:nowhere.csv", "nowhere.csv"),
    ],
)
def test_a_bad_stage_is_refused(stage, words):
    with pytest.raises(InputError, match=f"Farm 'upwind'.*{words}"):
        Forecaster(FARM, stage).table(LAYOUT)


class Overconfident(Vendor):
    """Its median is 6 MW too high three hours ahead, and its quantiles do not allow for that."""

    def predict(self, issue_times, target_times):
        late = 6 * (target_times - issue_times[:, None] > HOUR)
        return super().predict(issue_times, target_times) + late[..., None]


def test_crude_quantiles_give_way_to_the_network_at_the_horizons_where_they_lose():
    forecasters = [Forecaster(FARM, Overconfident((0.1, 0.5, 0.9)))]
    models = fit(forecasters, LAYOUT, 1)
    assert not models[0].local["outside_taken"][1]
    duel = scored(forecasters, models, TIMES).horizons[3].beside_bought
    assert duel.bought.coverage < 0.4 and duel.over_bought.share > 0.6


@pytest.mark.parametrize("levels", [None, (0.1, 0.5, 0.9)])
def test_a_bought_forecast_is_a_baseline_of_its_own(levels):
    forecasters = [Forecaster(FARM, Vendor(levels))]
    found = scored(forecasters, fit(forecasters, LAYOUT, 1), TIMES).overall
    # An error of 1 MW in 50 has a pinball loss of 0.6 %.
    assert 0.004 < found.beside_bought.bought.pinball < 0.0065 < found.persistence.pinball


@pytest.mark.parametrize(("error", "warned"), [(0.02, True), (5.0, False)])
def test_a_forecast_that_knows_the_outcome_is_too_good(caplog, error, warned):
    class Seer:
        levels = None

        def predict(self, issue_times, target_times):
            rows = (target_times - START) // HOUR
            return FARM.power[rows] + error * (GUESSES - FARM.power)[rows]

    Forecaster(FARM, Seer()).table(LAYOUT)
    assert ("too good for a forecast" in caplog.text) == warned

from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FarmHolding
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.assessment import FarmFiles, assess_owner
from tests.forecasting.plain_fit import answer, blurred, fit, make_farms, make_layout, owned

# The wind passes them in this order.
FARMS = make_farms(1000, names=("a", "b", "c"))
LAYOUT, TIMES = make_layout(700, lags=1, horizons=[1, 2]), FARMS[0].times[700:]


def forecasted(folder, forecasters, models, noise=0.1):
    """The files of the farms after the first, which are Acme's."""
    models, files = owned(models, {"b": "Acme", "c": "Acme"}), []
    for place, (each, model) in enumerate(zip(forecasters, models, strict=True)):
        answers = answer(forecasters, models, TIMES, place)
        files.append(FarmFiles(each, model, folder / model.name / "forecast.csv"))
        holding = FarmHolding(lambda each=each: each.farm, files[-1].forecast_file)
        holding.receive(model, blurred(answers, noise) if noise else answers)
    return files[-2:]


@pytest.fixture(scope="module")
def fitted():
    forecasters = [Forecaster(farm) for farm in FARMS]
    return forecasters, fit(forecasters, LAYOUT)


@pytest.fixture(scope="module")
def files(fitted, tmp_path_factory):
    return forecasted(tmp_path_factory.mktemp("acme"), *fitted)


def test_the_own_fleet_is_what_pooling_the_owners_farms_gives(fitted, tmp_path):
    joined = assess_owner(forecasted(tmp_path / "all", *fitted, noise=0))
    sisters = fitted[0][1:]
    pooled = assess_owner(forecasted(tmp_path / "own", sisters, fit(sisters, LAYOUT), noise=0))
    for card, reference in zip(joined, pooled, strict=True):
        assert card.overall.own_fleet.pinball == pytest.approx(reference.overall.joint.pinball)
        assert card.overall.alone == reference.overall.alone
    next_hour = joined[1].horizons[1]
    # Most of what c gains comes from its sister b.
    assert 0 < next_hour.over_own_fleet.share < next_hour.over_alone.share / 2
    assert [(card.owner, card.sisters) for card in joined] == [("Acme", ["c"]), ("Acme", ["b"])]


def test_a_farm_without_its_sisters_is_scored_alone_and_told_so(files):
    (card,) = assess_owner(files[1:])
    assert (card.overall.own_fleet, card.sisters) == (card.overall.alone, [])
    assert ["without its owner's 'b'" in note for note in card.notes] == [True]
    assert [card.notes for card in assess_owner(files)] == [[], []]


def test_a_sisters_gaps_and_late_start_cost_no_rows_and_little_skill(files):
    whole, farm = assess_owner(files)[1], FARMS[1]
    lost = (np.arange(1000) < 150) | (np.arange(1000) % 50 < 3)
    sister = files[0]._replace(
        forecaster=Forecaster(replace(farm, power=np.where(lost, np.nan, farm.power)))
    )
    card = assess_owner([sister, files[1]])[1]
    assert (card.overall.rows, card.overall.alone) == (whole.overall.rows, whole.overall.alone)
    best, found, alone = (
        each.pinball
        for each in (whole.overall.own_fleet, card.overall.own_fleet, card.overall.alone)
    )
    assert best < found < best + 0.3 * (alone - best)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_baselines_are_tracked_exactly_if_the_forecasts_were(fitted, tmp_path, noise):
    files = forecasted(tmp_path, *fitted, noise)
    card = assess_owner(files)[1]
    assert (card.tracked, len(card.notes)) == ((True, 0) if noise else (False, 1))
    # Neither what the farm wants today, nor a later loss of the file, changes what it was.
    card.save(tmp_path / "c/scores.json")
    (tmp_path / "c/tracking.npz").unlink(missing_ok=True)
    other = [
        each._replace(forecaster=Forecaster(each.forecaster.farm, None, False)) for each in files
    ]
    assert assess_owner(other)[1] == replace(card, notes=[])
    (tmp_path / "c/scores.json").unlink()
    untracked = assess_owner(files)[1].overall
    for baseline in ("own_fleet", "alone"):
        assert (getattr(untracked, baseline) == getattr(card.overall, baseline)) == (not noise)

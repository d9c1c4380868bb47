import pytest

from flwr_vertical_gmm import LayoutSettings
from flwr_vertical_gmm.disclosure.equations import ARRAY, FORECASTER, PLAIN, Shape, forecast_numbers
from flwr_vertical_gmm.disclosure.history import History, PastFit, Period

HOUR = 3600
TEN_FARMS = Shape(LayoutSettings(), (7,) * 10, 3, 2, FORECASTER)


@pytest.mark.parametrize(
    ("shape", "equations", "demand"),
    [
        (TEN_FARMS, 308, (1232, 1232, 1344)),
        (Shape(LayoutSettings(), (7,) * 10, 3, 1, FORECASTER), 154, (616, 1232, 1344)),
        (Shape(LayoutSettings(), (6,) * 4, 1, 1, PLAIN), 42, (672, 672, 1344)),
        (Shape(LayoutSettings(step=600), (7,) * 10, 3, 2, FORECASTER), 308, (7392, 7392, 8064)),
        (Shape(LayoutSettings(periods=24), (24,) * 4, 1, 1, PLAIN), 600, (400, 400, 800)),
        (Shape(LayoutSettings(), (2, 9, 3), 3, 2, ARRAY), 108, (48, 48, 48)),
    ],
)
def test_the_rows_that_a_fit_needs(shape, equations, demand):
    assert (shape.equations, shape.demand()) == (equations, demand)


@pytest.mark.parametrize("months", [None, 2, 3, 9, 12, 12.3, 24])
def test_ten_farms_can_refit_every_two_months_for_five_years(months):
    """On all rows so far, or on a rolling period of so many months."""
    fits, demand = [], TEN_FARMS.demand()
    for end in range(1460, 43_801, 1460):
        period = Period(HOUR * max(0, end - round(730 * (months or 100))), HOUR * end)
        history = History(fits, [each.period for each in fits])
        assert history.objection(str(end).encode(), period, HOUR, demand) is None
        fits.append(
            PastFit(str(end).encode(), period, period.end - period.start, demand.cost * HOUR)
        )


def test_fits_on_one_period_stop_when_its_rows_are_used_up():
    period, demand, fits = Period(0, 8760 * HOUR), TEN_FARMS.demand(), []
    while not (
        objection := History(fits, [period]).objection(bytes([len(fits)]), period, HOUR, demand)
    ):
        fits.append(PastFit(bytes([len(fits)]), period, period.end, demand.cost * HOUR))
    assert len(fits) == 8760 // 1232
    assert "use up 1,232 rows" in objection
    assert "have left 136" in objection
    assert History(fits, [period]).objection(bytes([0]), period, HOUR, demand) is None


@pytest.mark.parametrize(
    ("layout", "farms", "components", "kind", "numbers"),
    [
        ({}, 2, 2, FORECASTER, 7),
        ({"lags": 1}, 2, 2, FORECASTER, 7),
        ({}, 4, 4, FORECASTER, 19),
        ({}, 3, 3, FORECASTER, 36),
        ({"lags": 2}, 10, 3, FORECASTER, 36),
        ({"lags": 1}, 2, 1, PLAIN, 12),
        ({"lags": 2}, 2, 2, PLAIN, 21),
        ({"lags": 1}, 7, 2, PLAIN, 21),
        ({"lags": 1}, 6, 2, PLAIN, 63),
        ({"periods": 4}, 6, 2, PLAIN, 63),
    ],
)
def test_a_forecast_with_few_unknowns_counts_thrice(layout, farms, components, kind, numbers):
    assert forecast_numbers(LayoutSettings(**layout), farms, components, 3, kind) == numbers

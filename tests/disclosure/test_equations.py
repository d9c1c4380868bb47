import numpy as np
import pytest

from flwr_vertical_gmm import LayoutSettings
from flwr_vertical_gmm.disclosure.equations import ARRAY, FORECASTER, PLAIN, Shape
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
    assert (shape.equations, shape.demand()[:3]) == (equations, demand)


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


@pytest.mark.parametrize("seed", range(5))
def test_no_fits_by_hand_can_spend_what_later_rows_bring(seed):
    """So a schedule that waits for as many rows as a fit costs is never refused."""
    generator, fits, end = np.random.default_rng(seed), [], 9000
    demand = TEN_FARMS.demand(blur=0.2)

    def accepted(first, last):
        period, name = Period(HOUR * first, HOUR * last), str(generator.random()).encode()
        if History(fits, []).objection(name, period, HOUR, demand):
            return False
        hidden = last - first >= demand.hiding
        fits.append(PastFit(name, period, period.end - period.start, demand.cost * HOUR, 0, hidden))
        return True

    for _ in range(6):
        by_hand = [accepted(*sorted(generator.choice(end, 2, replace=False))) for _ in range(6)]
        assert not all([accepted(0, end) for _ in range(15)] + by_hand)
        end += 2 * demand.cost
        assert accepted(0, end)


def test_counts_cannot_probe_an_hour_of_the_past_though_the_end_may_move_on():
    demand, counted = TEN_FARMS.demand(blur=0.2), [Period(0, end * HOUR) for end in (9000, 20_000)]

    def objection(first, end):
        return History([], counted).objection(b"", Period(first * HOUR, end * HOUR), HOUR, demand)

    assert objection(0, 20_001) is objection(0, 19_998) is objection(168, 20_168) is None
    assert "Only 1 rows differ" in objection(0, 8999)
    assert "Only 1 rows differ" in objection(1, 20_500)

"""The defaults that follow the record."""

import pytest

from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import HOURLY, Federation, clustered

TEN_FARMS = (7,) * 10


def model_for(rows, widths=TEN_FARMS, layout=(), **model):
    settings = settings_from({"layout": {**HOURLY, **dict(layout)}, "model": model})
    parts = [Part(str(k), width, (View((0,), (1,)),)) for k, width in enumerate(widths)]
    session = Session.among(parts, {part.name: part.name for part in parts}, settings, 10)
    return session.for_rows(rows).settings.model


@pytest.mark.parametrize(
    ("rows", "layout", "components"),
    [
        (2799, {}, 1),
        (2800, {}, 2),
        (2800, {"step": 600}, 1),
        (8760, {"horizons": [11, 24]}, 2),
        (8760, {"horizons": [12, 24]}, 1),
        (8760, {"day_ahead": "10:00 UTC"}, 1),
    ],
)
def test_a_short_record_or_a_far_horizon_gets_one_component(rows, layout, components):
    assert model_for(rows, layout=layout).n_components == components


def test_the_ridge_grows_with_the_columns():
    assert model_for(8760, TEN_FARMS[:4]).reg_covar == model_for(8760).reg_covar == 1e-3
    assert model_for(8760, TEN_FARMS * 3).reg_covar == 3e-3


def test_what_the_user_chose_stays_even_where_it_equals_the_default():
    model = model_for(100, TEN_FARMS * 3, n_components=2, reg_covar=1e-3)
    assert (model.n_components, model.reg_covar) == (2, 1e-3)


@pytest.mark.parametrize(
    ("rows", "horizon", "cause"),
    [(200, 1, "200 rows by 8 columns are too short"), (2000, 24, "this far ahead")],
)
def test_the_fit_says_why_it_has_one_component(tmp_path, rows, horizon, cause):
    federation = Federation.of(tmp_path, clustered(rows, 8), [2] * 4)
    layout = {**HOURLY, "lags": 1, "horizons": [horizon]}
    federation.settings = settings_from({"layout": layout, "runtime": {"workers": 1}})
    outcome = federation.fit().outcome
    assert outcome.n_components == 1
    assert cause in outcome.notes[0]

"""What a default node refuses of a single fit, and how early."""

from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import ArrayHolding, FederationError, InputError, Policy
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.job import Job
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import FILLING, Federation, correlated, edited

ROWS = correlated(3000, 8)
SHORT = {"max_iter": 1, "kmeans_rounds": 1}


def unreadable(layout):
    raise AssertionError("The node read its data.")


@pytest.mark.parametrize(
    ("layout", "model", "words"),
    [
        ({"end": "1970-01-01T02:00"}, {}, "values_per_equation asks for 48 rows.*more than 2\\."),
        ({"end": "1970-01-20"}, {}, "min_days is 28, which asks for 672 rows.*more than 456"),
        ({"lags": 80}, {}, "13,284 equations.*53,136 rows.*fewer components, lags or horizons"),
        ({"step": 60, "end": "1970-01-10"}, {}, "asks for 40,320 rows"),
        ({}, {"n_components": 33}, "33 components.*max_components is 8"),
        ({}, {"n_init": 70}, "70 starts.*max_starts is 16"),
        ({}, {"n_components": 8, "select": "bic", "n_init": 3}, "22 starts"),
        ({}, {"max_iter": 5000}, "5,004 rounds.*max_steps is 2,000"),
        ({}, {"kmeans_rounds": 0}, "min_kmeans_rounds is 1"),
    ],
)
def test_what_the_settings_rule_out_is_refused_before_the_data_is_read(
    tmp_path, layout, model, words
):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, layout=FILLING | layout, model=model)
    steps = federation.watch()
    for holding in federation.holdings.values():
        holding.table = unreadable
    with pytest.raises(FederationError, match=f"{words}.*change the policy"):
        federation.fit()
    assert set(steps) == {"announce", "close"}


def test_wide_neighbours_are_refused_before_anything_depends_on_values(tmp_path):
    federation = Federation.deployed(tmp_path, correlated(800, 36), [2, 2, 16, 16])
    steps = federation.watch()
    with pytest.raises(FederationError, match="544 equations"):
        federation.train(0, 800)
    assert "mark" not in steps


def test_a_period_that_is_mostly_empty_is_refused_before_the_data_is_shared(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS[:300], [2] * 4)
    with pytest.raises(
        FederationError, match="asks for 672 rows, and the fit has no more than 300"
    ):
        federation.fit()
    assert "No fit has used" in federation.node("farm 00").ledger_report()[0]


def test_each_column_of_an_array_counts_as_values_of_its_own(tmp_path):
    def fit(rows):
        holdings = {
            f"party {k}": ArrayHolding(each)
            for k, each in enumerate(np.hsplit(correlated(rows, 80), 4))
        }
        federation = Federation(tmp_path / str(rows), holdings, model={"n_components": 1})
        federation.policies = dict.fromkeys(holdings, Policy())
        return federation.fit().outcome.rows

    assert fit(320) == 320
    with pytest.raises(FederationError, match="rows_per_column asks for 320 rows"):
        fit(319)


def test_an_owner_can_allow_it_again(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, model={**SHORT, "kmeans_rounds": 0})
    federation.policies = dict.fromkeys(federation.names, Policy(min_days=0, min_kmeans_rounds=0))
    assert federation.train(0, 250).rows == 250


def test_a_pinned_setting_is_the_only_one_taken(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, model=SHORT)
    federation.policies["farm 01"] = Policy(pinned={"layout.horizons": [1], "model.seed": "7"})
    with pytest.raises(FederationError, match=r"model.seed is 0, and its policy pins it to 7"):
        federation.fit()
    assert federation.train(0, 800, seed=7).rows == 800


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pinned": {"stage": "none"}}, "quoted key"),
        ({"pinned": {"layout.stag": "none"}}, "layout.stage"),
        ({"pinned": {"layout.lags": 0}}, "lags is 0"),
        ({"min_days": np.nan}, "min_days cannot be nan"),
        ({"blur": np.nan}, "blur cannot be nan"),
        ({"min_error_left": 1}, "min_error_left cannot be 1. Give a number from 0 to 0.95"),
        ({"max_answers": -1}, "max_answers cannot be -1"),
    ],
)
def test_a_faulty_policy_is_named(options, words):
    with pytest.raises(InputError, match=words):
        Policy(**options)


@pytest.mark.parametrize(
    ("step_name", "edit", "words"),
    [
        ("m_step", lambda fields: fields.update(labels=np.zeros(800, int)), "may not choose"),
        ("m_step", lambda fields: fields.update(start=1), "wrong shape"),
        ("m_step", lambda fields: fields.update(start=0), "out of order"),
    ],
)
def test_the_strategy_cannot_choose_or_repeat_a_start(tmp_path, step_name, edit, words):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, model=SHORT)
    federation.meddle(
        "farm 01", step_name, lambda p, deliver: deliver(edited(p, lambda r: edit(r["fields"])))
    )
    with pytest.raises(FederationError, match=words):
        federation.train(0, 800)


def test_an_estimate_gets_one_e_step(tmp_path):
    federation = Federation.deployed(tmp_path, ROWS, [2] * 4, model=SHORT)

    def twice(packet, deliver):
        deliver(packet)
        return deliver(replace(packet, step=packet.step + 1))

    federation.meddle("farm 01", "e_step", twice)
    with pytest.raises(FederationError, match="'e_step' is out of order"):
        federation.train(0, 800)


def test_the_start_follows_from_the_data_and_the_seed_alone(tmp_path):
    def start(name, rows, seed=0):
        model = {"max_iter": 0, "kmeans_rounds": 0, "seed": seed}
        federation = Federation.of(tmp_path / name, rows, [2] * 4, model=model)
        federation.fit()
        return federation.model().mixture.means[:, 0]

    other = ROWS[:300].copy()
    other[0, -1] += 0.1
    first = start("first", ROWS[:300])
    np.testing.assert_allclose(start("again", ROWS[:300]), first, atol=1e-9)
    assert np.abs(start("seed", ROWS[:300], 1) - first).max() > 1e-6
    assert np.abs(start("data", other) - first).max() > 1e-6


def test_a_simulation_can_tell_what_default_nodes_would_have_said(tmp_path):
    federation = Federation.of(tmp_path, ROWS[:800], [2] * 4, layout=FILLING, model=SHORT)
    settings, model = federation.fit().settings, federation.model()
    assert Job.of_model(settings, model, 800).refusals() == []
    settings.protocol.forecast_noise = 0
    rows, noise = Job.of_model(settings, model, 100, ["quantile", "none"]).refusals()
    assert "forecast noise is 0" in noise
    assert "asks for 192 rows" in rows


@pytest.mark.parametrize(
    ("key", "same", "other"),
    [
        ("layout.stage", "quantile", "arcsine"),
        ("layout.step", 3600, 1800),
        ("layout.start", "2000-01-01", "2001-01-01"),
        ("layout.end", "2024-01-01T01:00+01:00", "2024-01-02"),
        ("layout.leads", "1h,3h,6h", "1-3"),
        ("protocol.threshold", 2, 1),
        ("protocol.forecast_noise", 0.1, 0.2),
    ],
)
def test_a_pin_goes_by_what_a_setting_comes_to(key, same, other):
    settings = settings_from({"layout": {"end": "2024-01-01"}})
    Policy(pinned={key: same}).check_pins(settings, final=True, nodes=7)
    with pytest.raises(RefusalError, match="pins it"):
        Policy(pinned={key: other}).check_pins(settings, final=True, nodes=7)


def test_pinning_the_stage_quantile_takes_the_default_job_and_no_row_of_a_day(tmp_path):
    federation = Federation.deployed(
        tmp_path, correlated(800, 8), [2] * 4, model={"n_components": 1}
    )
    federation.policies["farm 01"] = Policy(pinned={"layout.stage": "quantile"})
    assert federation.train(0, 700).rows == 700
    federation.settings.layout = replace(federation.settings.layout, periods=2)
    with pytest.raises(FederationError, match=r"'farm 01': layout\.stage is auto"):
        federation.fit()

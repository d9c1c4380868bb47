"""The noise that a node adds of its own: where it goes, how large it is, and when it repeats."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import ArrayHolding, FederationError, Mixture, Policy
from flwr_vertical_gmm.federation.node.training import RETRIES, FitOwner
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.secure import damage
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.settings.layout import iso
from tests.harness import FILLING, Federation, assert_same_mixture, clustered, correlated

ONE = {"n_components": 1}


@pytest.fixture
def blurred(monkeypatch):
    """Fills with each farm's table as the protocol gets it, and the variances of its blur."""
    seen, opened = {}, FitOwner.open_job

    def noting(owner, tokens):
        opened(owner, tokens)
        seen.update({farm: (table.values, owner.blur) for farm, table in owner.tables.items()})

    monkeypatch.setattr(FitOwner, "open_job", noting)
    return seen


def side_by_side(seen):
    return map(np.hstack, zip(*(seen[farm] for farm in sorted(seen)), strict=True))


def without_blur(fitted, variances, rows):
    """The correction in plain floats. No eigenvalue is negative here."""
    ridges = np.sqrt(len(variances) / (fitted.weights_ * rows))[:, None, None] - 1
    return Mixture(
        fitted.weights_, fitted.means_, fitted.covariances_ + ridges * np.diag(variances)
    )


@pytest.mark.parametrize("protocol", ["blind", "pooled", "paper"])
def test_a_blurred_fit_is_pooled_em_on_the_blurred_table(tmp_path, blurred, monkeypatch, protocol):
    drawn, partition = [], start.partition
    monkeypatch.setattr(start, "partition", lambda *e: drawn.append(partition(*e)) or drawn[-1])
    model = {"kmeans_rounds": 0, "max_iter": 3, "tol": 0}
    exact = clustered(600, 8)
    federation = Federation.of(tmp_path, exact, [2] * 4, model=model, protocol={"name": protocol})
    for name, level in zip(federation.names, (0.2, 0.2, 0.5, 0.0), strict=True):
        federation.policies[name] = replace(federation.policies[name], blur=level)
    federation.fit()
    rows, variances = side_by_side(blurred)
    sizes = np.repeat([0.2, 0.2, 0.5, 0], 2) * exact.std(axis=0)
    np.testing.assert_allclose(np.sqrt(variances), sizes, rtol=0.07)
    np.testing.assert_allclose((rows - exact).std(axis=0), np.sqrt(variances), rtol=0.2)

    parts = [rows[drawn[0] == k] for k in range(2)]
    covariances = [np.cov(each.T, ddof=0) + 1e-3 * np.eye(8) for each in parts]
    begun = {"weights_init": [0.5, 0.5], "means_init": [each.mean(axis=0) for each in parts]}
    pooled = GaussianMixture(2, tol=0, reg_covar=1e-3, max_iter=3, **begun)
    with pytest.warns(match="did not converge"):
        pooled.set_params(precisions_init=np.linalg.inv(covariances)).fit(rows)
    assert_same_mixture(federation.model().mixture, without_blur(pooled, variances, 600))


def test_a_warm_refit_starts_from_the_model_with_the_blur_put_back(tmp_path, blurred):
    federation = Federation.of(tmp_path, clustered(600, 8), [2] * 4, model={"max_iter": 2})
    federation.with_policies(blur=0.5).fit()
    held = federation.model().mixture
    federation.settings.model = replace(federation.settings.model, warm_start=True, max_iter=1)
    federation.fit()
    rows, variances = side_by_side(blurred)
    begun = {"weights_init": held.weights, "means_init": held.means}
    precisions = np.linalg.inv(held.covariances + np.diag(variances))
    pooled = GaussianMixture(
        2, tol=0, reg_covar=1e-3, max_iter=1, precisions_init=precisions, **begun
    )
    with pytest.warns(match="did not converge"):
        pooled.fit(rows)
    assert_same_mixture(federation.model().mixture, without_blur(pooled, variances, 600))


def test_with_gaps_the_pilot_and_the_draws_have_the_blurred_table_too(tmp_path, blurred):
    rows = correlated(1500, 8)
    rows[100:400, 0] = np.nan
    blind = Federation.of(tmp_path / "blind", rows, [2] * 4, layout=FILLING, model=ONE)
    blind.with_policies(blur=0.2).fit()
    rows[np.isfinite(rows[:, 0]), :2] = blurred.pop("farm 00")[0]
    rows[:, 2:] = next(side_by_side(blurred))
    groups = {"layout": FILLING, "model": ONE, "protocol": {"name": "pooled"}}
    pooled = Federation.of(tmp_path / "pooled", rows, [2] * 4, **groups).with_policies(
        min_error_left=0
    )
    unguarded = Federation.of(tmp_path / "again", rows, [2] * 4, layout=FILLING, model=ONE)
    unguarded.with_policies(min_error_left=0).fit()
    pooled.fit()
    assert_same_mixture(unguarded.model().mixture, pooled.model().mixture)
    np.testing.assert_allclose(
        blind.model().mixture.means[0, 2:], rows[:, 2:].mean(axis=0), atol=1e-6
    )


def test_two_jobs_share_no_noise_and_a_repeat_has_the_same(tmp_path, blurred):
    exact = correlated(3000, 8)
    federation = Federation.deployed(tmp_path, exact.copy(), [2] * 4, model=ONE)

    def noise(**model):
        federation.train(0, 3000, **model)
        values, variances = blurred["farm 00"]
        return ((values - exact[:, :2]) / np.sqrt(variances)).ravel()

    noises = [noise()]
    np.testing.assert_array_equal(noise(), noises[0])
    noises.append(noise(tol=0.01))
    federation.settings.protocol.min_component_rows = 7
    noises.append(noise())
    federation.holdings["farm 03"].values[5] += 1
    noises.append(noise())
    federation.policies["farm 02"] = Policy(min_column_rows=40)
    noises.append(noise())
    assert np.abs(np.corrcoef(noises) - np.eye(5)).max() < 6 / np.sqrt(6000)
    assert kstest(np.ravel(noises), "norm").pvalue > 1e-9


def test_the_same_data_gets_other_noise_on_another_node(tmp_path, blurred):
    def dealt(name):
        Federation.deployed(tmp_path / name, correlated(800, 8), [2] * 4, model=ONE).train(0, 800)
        return blurred["farm 00"][0]

    assert (dealt("one") - dealt("other")).std() > 0.3


@pytest.mark.parametrize(("policy", "noisy"), [(Policy(), False), (Policy(blur=0.2), True)])
def test_plain_arrays_are_exact_unless_their_owner_gives_a_blur(tmp_path, policy, noisy):
    rows = correlated(400, 4)
    federation = Federation(
        tmp_path, {f"{k}": ArrayHolding(rows[:, [k]]) for k in range(4)}, model=ONE
    )
    federation.policies = dict.fromkeys(federation.names, policy)
    federation.fit()
    assert (np.abs(federation.model().mixture.means - rows.mean(axis=0)).max() > 1e-6) == noisy


def test_the_coordinator_has_no_setting_that_reaches_the_blur(tmp_path, blurred):
    federation = Federation.deployed(tmp_path, correlated(800, 8), [2] * 4, model=ONE)
    federation.settings.data.blur = federation.settings.protocol.forecast_noise = 0
    federation.train(0, 800)
    assert all(variances.min() > 0.07 for _, variances in blurred.values())


def test_the_shortest_fit_can_be_retried_but_not_for_ever(tmp_path):
    federation = Federation.deployed(tmp_path, correlated(700, 8), [2] * 4, model=ONE)
    federation.with_policies(values_per_equation=58)  # The budget holds two fits.
    federation.meddle("farm 03", "open", lambda *_: None)
    for _ in range(1 + RETRIES):
        with pytest.raises(FederationError, match="did not answer"):
            federation.train(0, 700)
    with pytest.raises(FederationError, match="have left 0"):
        federation.train(0, 700)


def test_a_repeat_that_would_deal_other_rows_is_refused(tmp_path):
    rows = correlated(3000, 8)
    rows[50, :2] = np.nan
    federation = Federation.deployed(tmp_path, rows, [2] * 4, model=ONE)
    federation.train(0, 2000)
    federation.train(0, 3000)
    for path in (tmp_path / "farm 00" / "draws").iterdir():
        path.unlink()
    with pytest.raises(FederationError, match=r"would now share other rows.*another seed"):
        federation.train(0, 3000)
    assert federation.train(0, 3000, seed=1).rows == 3000


def leaning(folder, rows):
    """The first farm's outcome is the second's current value."""
    rows[:, 1] = rows[:, 2]
    federation = Federation.deployed(folder, rows, [2] * 4, 1, model=ONE)
    federation.policies["farm 00"] = Policy.accepting("blind")
    federation.train(0, 1400)
    return federation


def told(federation, name="farm 00", hours=range(1400, 3400)):
    federation.forecast(3600 * hours[0], 3600 * hours[-1])
    return federation.holdings[name].answers[0].told


def test_the_guard_adds_noise_for_the_owner_that_leans_and_tells_it_how_much(tmp_path):
    rows = correlated(3400, 8)
    federation = leaning(tmp_path, rows)
    for name, target, least, most in (("farm 00", 1, 0.5, 0.9), ("farm 02", 5, 0.09, 0.3)):
        exact = federation.model().mixture.condition([0, 2, 4, 6], rows[1400:, ::2], [target])
        answer = told(federation, name)
        noise = (answer.means - exact.means).std()
        assert least < noise < most
        stated = np.sqrt(answer.covariances[0] - exact.covariances[0]).item()
        assert stated == pytest.approx(noise, rel=0.15)
    shown = Policy().exposures(federation.model("farm 01"))
    assert (shown[0].neighbour, shown[0].unguarded < 0.2, shown[0].added > 0.3) == (
        "farm 00",
        True,
        True,
    )
    assert min(each.guarded for each in shown) >= 0.4


def test_the_same_question_gets_the_same_guard_and_a_second_one_a_stricter(tmp_path):
    rows = correlated(3400, 8)
    federation = leaning(tmp_path, rows)
    first = told(federation).means
    federation.relay = lambda name, packet, deliver: None if name == "helper 0" else deliver(packet)
    second = told(federation).means
    assert (second.ravel() - rows[1400:, 2]).std() > 2 * (first.ravel() - rows[1400:, 2]).std()
    federation.watch()
    np.testing.assert_array_equal(told(federation, hours=range(1500, 1510)).means, first[100:110])


def test_a_node_that_tells_the_victim_it_is_missing_and_the_others_not_is_caught(
    tmp_path, monkeypatch
):
    federation, seal = leaning(tmp_path, correlated(3400, 8)), Channels.seal

    def two_faced(channels, receiver, step, fields):
        if (channels.index, receiver) == (0, 1) and "revisions" in fields:
            lie = {"revisions": {"farm 00": 0 * fields["revisions"]["farm 00"]}}
            fields = damage.stamped(damage.if_sound(fields) | lie)
        return seal(channels, receiver, step, fields)

    monkeypatch.setattr(Channels, "seal", two_faced)
    with pytest.raises(FederationError, match="told its peers different things"):
        told(federation)


def test_a_refit_that_the_budget_cannot_pay_is_given_a_date_and_asks_no_node(tmp_path):
    federation = Federation.deployed(tmp_path, correlated(4000, 8), [2] * 4, model=ONE)
    federation.with_policies(values_per_equation=200).train(0, 2400)
    federation.train(0, 2400, seed=1)
    federation.settings.model = replace(type(federation.settings.model)(), warm_start=True)
    federation.settings.layout, steps = (
        replace(federation.settings.layout, end=iso(3600 * 2568)),
        federation.watch(),
    )
    with pytest.raises(FederationError, match=f"wait for more rows, until {iso(3600 * 3600)[:10]}"):
        federation.fit()
    assert "announce" not in steps
    federation.settings.layout = replace(federation.settings.layout, end=iso(3600 * 3600))
    assert federation.fit().outcome.rows == 3600


def test_noise_so_large_that_its_low_digits_are_zero_is_refused(tmp_path):
    federation = leaning(tmp_path, correlated(3400, 8))
    federation.settings.protocol.forecast_noise = 2.0**58
    with pytest.raises(FederationError, match="too few digits"):
        told(federation)


def test_a_node_that_keeps_its_token_and_changes_its_columns_makes_another_job(
    tmp_path, blurred, monkeypatch
):
    """The blur's size follows from the widths, so the same noise at two sizes would cancel."""
    rows, token = correlated(3000, 10), FitOwner.token
    monkeypatch.setattr(FitOwner, "token", lambda e: b"" if "farm 03" in e.exact else token(e))
    federation, noises = Federation.deployed(tmp_path, rows[:, :8], [2] * 4, model=ONE), []
    for width in (2, 4):
        federation.holdings["farm 03"].values = rows[:, 6 : 6 + width]
        federation.train(0, 3000)
        noises.append((blurred["farm 00"][0] - rows[:, :2]).ravel())
    assert abs(np.corrcoef(noises)[0, 1]) < 6 / np.sqrt(6000)


def test_a_repeat_with_another_part_of_the_start_gets_no_second_draws(tmp_path, monkeypatch):
    rows, secret = correlated(3000, 8), FitOwner.secret
    rows[1000:, 6:] = np.nan
    federation = Federation.deployed(tmp_path, rows, [2] * 4, model=ONE)
    federation.train(0, 3000)
    monkeypatch.setattr(
        FitOwner, "secret", lambda e, k: bytes(32) if k == "farm 03" else secret(e, k)
    )
    steps = federation.watch()
    with pytest.raises(FederationError, match=r"'farm 00'.*another node has changed"):
        federation.train(0, 3000)
    assert "pilot" not in steps


def test_draws_get_more_noise_where_columns_copy_each_other_from_far_apart(tmp_path, monkeypatch):
    rows, guards, guard = correlated(1500, 8), [], FitOwner.draws_guard
    rows[:100, 6:] = np.nan
    monkeypatch.setattr(FitOwner, "draws_guard", lambda e: guards.append(guard(e)) or guards[-1])
    for horizon in (1, 400):
        layout = {**FILLING, "horizons": [horizon]}
        Federation.of(tmp_path / str(horizon), rows, [2] * 4, layout=layout, model=ONE).fit()
    np.testing.assert_allclose(guards[4]["farm 00"], 2 * guards[0]["farm 00"])
    assert guards[0]["farm 00"].min() > 0.16 * 2

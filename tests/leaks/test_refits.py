"""Two fits on the same rows, in which one owner's columns differ in a row or two.

The difference of the models is then that row of every farm, for every owner to read. These are
the ledger's rules for fits with no blur.
"""

import shutil

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, InputError, Policy
from flwr_vertical_gmm.federation.node.books import LEDGER_FILE
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.training import FitOwner
from tests.harness import Federation, Hours, correlated
from tests.leaks.fleet import UNBLURRED

ROWS, ROW = 1400, 50
TRUTH = correlated(ROWS, 10)
# The owner "a" has the columns 0, 1, 4 and 5.
OTHERS = [2, 3, 6, 7, 8, 9]
LIFTED = Policy(blur=0, values_per_equation=0, min_days=0, min_component_rows=0)


def fleet(folder, rows, policy):
    federation = Federation.owned(folder, rows.copy(), "abacb", 1, model={"n_components": 1})
    federation.policies = dict.fromkeys(federation.names, UNBLURRED) | {"a": policy}
    return federation


def with_a_gap(length=1):
    rows = TRUTH.copy()
    rows[ROW : ROW + length, 4:6] = np.nan
    return rows


def sums(federation, farm):
    """Of the farm's first column: by itself, and times each of the other owners' columns."""
    model = federation.model("b")
    starts = dict(zip(model.owners, range(0, 20, 2), strict=False))
    (mean,), (covariance,) = model.mixture.means, model.mixture.covariances
    others = [starts[k] + column for k in ("farm 01", "farm 03", "farm 04") for column in (0, 1)]
    own = starts[farm]
    return ROWS * mean[own], ROWS * (covariance[own, others] + mean[own] * mean[others])


def shows_the_row(before, after):
    found = (after[1] - before[1]) / (after[0] - before[0])
    return np.allclose(found, TRUTH[ROW, OTHERS], atol=0.01)


def rename(federation):
    federation.holdings["a"]["farm 02 new"] = federation.holdings["a"].pop("farm 02")
    return "farm 02 new"


def lose_the_draws(federation):
    shutil.rmtree(federation.folder / "a" / "draws")
    return "farm 02"


def rebuild_the_ledger(federation):
    (federation.folder / "a" / LEDGER_FILE).unlink()
    federation.node("a").rebuild_ledger()
    return "farm 02"


def correct_and_rename(federation):
    federation.farms["farm 02"].values[ROW, 0] += 1
    return rename(federation)


def break_a_sister(federation):
    def fail(_):
        raise InputError("bad file")

    federation.farms["farm 02"].table = fail
    return "farm 00"


def near_twins():
    rows = TRUTH.copy()
    rows[:, 4] = rows[:, 0]
    rows[ROW, 4] += 1
    return rows


@pytest.mark.parametrize(
    ("rows", "change", "farm", "words"),
    [
        (with_a_gap(), lose_the_draws, "farm 02", "Only 2 rows differ.*`draws` is lost"),
        (with_a_gap(), rebuild_the_ledger, "farm 02", "rows"),
        (TRUTH, correct_and_rename, "farm 02", "Only 2 rows differ"),
        (near_twins(), break_a_sister, "farm 00", "other columns for the same rows"),
    ],
)
def test_a_node_refuses_to_change_a_few_rows(tmp_path, rows, change, farm, words):
    def refit(federation):
        federation.fit()
        before, renamed = sums(federation, farm), change(federation)
        federation.train(0, ROWS, seed=1)
        return before, sums(federation, renamed)

    assert shows_the_row(*refit(fleet(tmp_path / "lifted", rows, LIFTED)))
    with pytest.raises(FederationError, match=words):
        refit(fleet(tmp_path / "unblurred", rows, UNBLURRED))


def swap_names(federation):
    own = federation.holdings["a"]
    own["farm 00"], own["farm 02"] = own["farm 02"], own["farm 00"]
    return "farm 00"


def give_its_name_to_a_new_farm(federation):
    renamed = rename(federation)
    federation.holdings["a"]["farm 02"] = Hours(np.random.default_rng(0).normal(size=(ROWS, 2)))
    return renamed


@pytest.mark.parametrize(
    "change", [lambda _: "farm 02", rename, swap_names, give_its_name_to_a_new_farm]
)
def test_a_gap_keeps_its_draw_to_the_last_digit_under_any_name(tmp_path, change):
    federation = fleet(tmp_path, with_a_gap(20), UNBLURRED)
    federation.fit()
    before, name = sums(federation, "farm 02"), change(federation)
    federation.train(0, ROWS, seed=1)
    np.testing.assert_allclose(np.hstack(sums(federation, name)), np.hstack(before), 0, 1e-10)


def test_draws_that_an_earlier_release_rounded_count_as_changed(tmp_path, monkeypatch):
    keep = KeptDraws.keep
    monkeypatch.setattr(KeptDraws, "keep", lambda *e: keep(*e[:-1], e[-1].astype(np.float32)))
    federation = fleet(tmp_path, with_a_gap(), UNBLURRED)
    federation.fit()
    federation.fit()  # A repeat draws as it did the first time.
    with pytest.raises(FederationError, match="Only 2 rows differ"):
        federation.train(0, ROWS, seed=1)


def test_a_refit_does_not_hand_out_the_noise_of_the_first_draws(tmp_path, monkeypatch):
    """Another ridge makes another job of the same tables and seed, whose rows are all spent."""
    rows, opened, lasting = TRUTH.copy(), [], FitOwner.lasting_draws
    rows[:300, 4:6] = np.nan

    def noting(owner, farm, slots, draws, spent):
        opened.append(draws.copy())
        return lasting(owner, farm, slots, draws, spent)

    monkeypatch.setattr(FitOwner, "lasting_draws", noting)
    federation = fleet(tmp_path, rows, UNBLURRED)
    federation.fit()
    federation.train(0, ROWS, reg_covar=0.002)
    known, difference = np.c_[np.ones(300), rows[:300, [0, 1, *OTHERS]]], opened[0] - opened[1]
    assert (difference - known @ np.linalg.lstsq(known, difference)[0]).std(axis=0).min() > 1

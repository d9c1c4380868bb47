"""Exact releases, from which an owner subtracts another release or noise that it can work out.

Each case takes the nodes' policy, and returns the error that is left about the other farms.
"""

from dataclasses import replace
from math import ceil, inf

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.audit.model_methods import sums_of
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.filling import Pilot
from flwr_vertical_gmm.protocols.blind.phase import Secrets
from flwr_vertical_gmm.protocols.gap_filling import Gaps, Standardised
from flwr_vertical_gmm.secure.channels import Channels
from tests.harness import Hours, correlated
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    HIDDEN,
    PLAIN,
    ROWS,
    UNBLURRED,
    Fleet,
    Keeping,
    altered,
    assert_exposed,
    assert_protected,
    curious,
    dealt_rows,
    deployed,
    error_left,
    farms,
    hour,
    ordinary,
    own_state,
    with_an_extra,
)


def model_sums(federation):
    return sums_of(federation.model().mixture, ROWS, federation.settings.model.reg_covar)


def without_own_blur(federation):
    """Among nodes that blur, the first farm lifts its limits: its own noise must not count.

    Among those that do not, only its own node can see that it brings other columns.
    """
    return curious(federation) if federation.policies[federation.names[0]].blur else federation


def draws_less_their_noise(folder, policy):
    """The three farms that add the noise publish their tables later. The last farm does not."""
    truth, gap, slots = correlated(ROWS, 10), slice(300), np.arange(ROWS)
    rows, held = truth.copy(), {}
    rows[gap, :2] = np.nan
    federation = curious(deployed(folder, policy, rows, [2] * 5))

    def copying(packet, deliver):
        state = own_state(federation)
        secrets, pilot = Secrets.read_from(state), Pilot.read_from(state)
        held.update(job=secrets.start, secret=secrets.tables["farm 00"], sums=pilot.sums.copy())
        held.update(counts=pilot.counts.copy(), rows=Dealing.read_from(state).rows.copy())
        held.update(guards=np.array(pilot.guards))
        return deliver(packet)

    federation.meddle("farm 00", "product", copying)
    with ordinary():
        federation.train(0, ROWS)
    gaps = Gaps(held["counts"], ROWS, (2,) * 5, 1, held["job"], tuple(range(5)), held["guards"])
    slopes, factor = gaps.regression(gaps.pilot(held["sums"]), 0)
    own = Standardised.of(truth[gap.stop :, :2], slots[gap.stop :], slots)
    draws = (held["rows"] - own.centres) / own.scales
    draws -= gaps.draw_noise(held["secret"], 0, factor, own=True)
    for published in np.split(truth[:, 2:8], 3, axis=1):
        draws -= gaps.draw_noise(start.table_secret(published, slots), 0, factor, own=False)
    standard = (truth - truth.mean(axis=0)) / truth.std(axis=0)
    found = np.linalg.solve(slopes[:, 8:], (draws - standard[:, 2:8] @ slopes[:, 2:8].T)[gap].T)
    return error_left(found.T, 0, standard[gap, 8:])


@pytest.mark.slow
def test_published_tables_do_not_give_the_noise_on_the_draws(tmp_path):
    assert_exposed(draws_less_their_noise, tmp_path)
    assert_protected(draws_less_their_noise, tmp_path)
    # The guard's noise would hide a key that follows from the table.
    assert draws_less_their_noise(tmp_path / "bare", replace(UNBLURRED, min_error_left=0)) > HIDDEN


def guesses_against_the_hash(folder, policy):
    """The last farm publishes all but one reading, and each guess is tried against its mail."""
    truth, mail, seal = correlated(ROWS, 8).round(2), {}, Channels.seal

    def opened(channels, receiver, step, fields):
        if receiver == 0:
            mail.update(fields.get("start", {}))
        return seal(channels, receiver, step, fields)

    with pytest.MonkeyPatch.context() as patch, ordinary():
        patch.setattr(Channels, "seal", opened)
        deployed(folder, policy, truth, [2] * 4).train(0, ROWS)
    table, found = truth[:, 6:].copy(), 0.0
    for guess in np.arange(-600, 601) / 100:
        table[50, 0] = guess
        if start.start_part(start.table_secret(table, np.arange(ROWS)), 0) == mail["farm 03"]:
            found = guess
    return error_left(found, 0.0, truth[50, 6])


def test_a_farms_part_of_the_start_confirms_no_guess_at_its_table(tmp_path):
    assert_exposed(guesses_against_the_hash, tmp_path)
    assert_protected(guesses_against_the_hash, tmp_path)


def rows_between(own, sums, truth, changed):
    """Solve two models' sums with the first farm's columns, for the rows in which those differ."""
    width = own[0].shape[1]
    known = np.hstack([np.insert(each, 0, 1.0, axis=1) for each in own])
    products = np.vstack([each[: 1 + width, 1 + width :] for each in sums])
    found = np.linalg.lstsq(known.T, products, rcond=1e-6)[0]
    return error_left(found[changed], truth.mean(axis=0), truth[changed])


def another_name_for_the_stage(folder, policy):
    """The first farm has lost a row, and its draw is kept under the first fit's layout."""
    truth, sums = correlated(ROWS, 8), []
    rows = truth.copy()
    rows[50, :2] = np.nan
    # With no limit on draws, the second fit would simply repeat the first one's.
    federation = without_own_blur(deployed(folder, replace(policy, max_draws=1), rows, [2] * 4))
    dealt = dealt_rows(federation)
    with ordinary():
        federation.train(0, ROWS)
    sums.append(model_sums(federation)[0])
    federation.settings.layout = replace(federation.settings.layout, stage="quantile")
    federation.train(0, ROWS)
    return rows_between(dealt, [*sums, model_sums(federation)[0]], truth[:, 2:], [50])


@pytest.mark.slow
def test_a_gap_that_is_filled_twice_does_not_show_its_row(tmp_path):
    assert_exposed(another_name_for_the_stage, tmp_path)
    assert_protected(another_name_for_the_stage, tmp_path)


def corrected_extra(farm):
    before = with_an_extra(farm)
    wind = before.extras["wind"].copy()
    wind[700] += 3
    return before, replace(farm, extras={"wind": wind}), [699]


def corrected_capacity(farm):
    """For one hour, in which the farm ran."""
    at = 700 + int(np.argmax(farm.power[700:1000]))
    changes = (hour(at), 2 * farm.capacity), (hour(at + 1), farm.capacity)
    return farm, replace(farm, capacity_changes=changes), [at - 1, at]


def corrected_last_reading(farm):
    """It is the last row's outcome, and no row's own reading."""
    power = (farm.power[ROWS] + farm.capacity / 2) % farm.capacity
    return farm, altered(farm, [ROWS], power), [ROWS - 1]


def refit_after(folder, policy, correction):
    first, *others = farms()
    before, after, changed = correction(first)
    fleet = without_own_blur(Fleet(folder, policy, [before, *others])).ask(ROWS, n_components=1)
    with ordinary():
        fleet.fit()
    sums = [model_sums(fleet)[0]]
    fleet.held[0] = fleet.holdings[first.name] = Keeping(after)
    fleet.fit()
    own = [Keeping(farm).table(fleet.settings.layout).values for farm in (before, after)]
    truth = fleet.rows()[:, own[0].shape[1] :]
    return rows_between(own, [*sums, model_sums(fleet)[0]], truth, changed)


@pytest.mark.parametrize(
    "correction", [corrected_extra, corrected_capacity, corrected_last_reading]
)
@pytest.mark.slow
def test_a_refit_after_a_correction_does_not_show_its_rows(tmp_path, correction):
    assert_exposed(refit_after, tmp_path, correction)
    assert_protected(refit_after, tmp_path, correction)


class FixedReadings(Hours):
    """Its columns can change while its meter's readings stay, as with corrected weather."""

    def table(self, layout):
        table = super().table(layout)
        return replace(table, readings=table.slots + 1.0)


def other_columns_of_the_same_readings(folder, policy):
    """No row counts as corrected, and these columns are no plain window, with its least blur."""
    truth, sums = correlated(ROWS, 8), []
    federation = without_own_blur(deployed(folder, policy, truth, [2] * 4))
    own = federation.holdings["farm 00"] = FixedReadings(truth[:, :2])
    dealt = dealt_rows(federation)
    with ordinary():
        federation.train(0, ROWS)
    sums.append(model_sums(federation)[0])
    own.values[50, 0] += 1
    federation.fit()
    return rows_between(dealt, [*sums, model_sums(federation)[0]], truth[:, 2:], [50])


def test_other_columns_of_the_same_readings_do_not_show_their_row(tmp_path, monkeypatch):
    case = other_columns_of_the_same_readings
    assert_exposed(case, tmp_path)
    assert_protected(case, tmp_path)
    with pytest.raises(FederationError, match="other columns for the same rows"):
        case(tmp_path / "refused", UNBLURRED)
    mechanisms.any_columns_for_the_same_readings(monkeypatch)
    assert_exposed(case, tmp_path / "unchecked", policy=UNBLURRED)


def neighbouring_horizons(folder, policy, ahead=100):
    """Two columns sum the same hours, but for the first of one and the last of the other."""
    fleet = curious(Fleet(folder, policy))
    fleet.ask(ROWS, {**PLAIN, "horizons": [ahead, ahead + 1, 300]}, n_components=1).fit()
    (sums,), series = model_sums(fleet), np.stack([e.power / e.capacity for e in farms()], axis=1)
    early = np.array([1 + fleet.model().columns(name)[1] for name in fleet.names])
    late, ends = early + 1, series[[ahead, ROWS + ahead]]
    differences = (
        sums[0, late[1:]] - sums[0, early[1:]],
        sums[late[0], late[1:]] - sums[early[0], early[1:]],
    )
    found = np.linalg.solve([[-1, 1], [-ends[0, 0], ends[1, 0]]], differences)
    return error_left(found, series[:, 1:].mean(axis=0), ends[:, 1:])


def test_neighbouring_horizons_do_not_show_the_hours_between_them(tmp_path):
    assert_exposed(neighbouring_horizons, tmp_path)
    assert_protected(neighbouring_horizons, tmp_path)


def second_model(folder, policy, seed):
    """A limit just above the model's smaller component has the same fit release another start."""
    # Two clusters, and a few rows midway that each start settles in its own way.
    rows = np.random.default_rng(seed).normal(size=(ROWS, 11))
    rows[4::2] += 2
    rows[5::2] = -rows[4::2]
    rows[:4] = 4 * (rows[:4] - rows[:4].mean(axis=1, keepdims=True))
    federation = deployed(folder, policy, rows, [5, 2, 2, 2])
    with ordinary():
        federation.train(0, ROWS, n_components=2, n_init=5, kmeans_rounds=2, max_iter=0)
    sums = [model_sums(federation)]
    smallest = ceil(sums[0][:, 0, 0].min() + 0.5)
    federation.settings.protocol.min_component_rows = smallest
    federation.fit()
    sums.append(model_sums(federation))
    before, after = (each[np.argmax(each[:, 0, 1])] for each in sums)
    difference, own = (after - before)[:6], np.insert(rows[:, :5], 0, 1.0, axis=1)
    # The rows that moved span the difference, and the first farm knows its part of each.
    axes, sizes, _ = np.linalg.svd(difference[:, :6])
    if not (count := min(4, np.count_nonzero(sizes > 1e-3))):
        return 1.0
    moved = np.argsort(np.linalg.norm(own @ axes[:, count:], axis=1))[:count]
    span = axes[:, :count].T @ difference
    found = np.linalg.lstsq(span[:, :6].T, own[moved].T)[0].T @ span[:, 6:]
    return error_left(found, rows[:, 5:].mean(axis=0), rows[moved, 5:])


def the_next_best_start(folder, policy):
    """One time in three, a start meets the larger limit. These do, if the tables decide it."""
    for seed in (2, 4, 7, 11):
        try:
            return second_model(folder / str(seed), policy, seed)
        except FederationError as error:
            if not any(words in str(error) for words in ("No model is released", "model needs")):
                raise
    return inf


@pytest.mark.slow
def test_a_larger_least_component_does_not_release_a_second_model(tmp_path):
    assert_exposed(the_next_best_start, tmp_path)
    assert_protected(the_next_best_start, tmp_path)

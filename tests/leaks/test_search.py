"""A search for two jobs that the nodes accept, and whose models differ by a few rows.

The other files try the leaks that somebody has thought of. Here a job is changed a little in every
way that the list below knows, and the detector is not told how. The jobs follow from a seed, and
the nodes' noise does not.
"""

import shutil
from dataclasses import fields, replace
from functools import cache, partial
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from flwr_vertical_gmm import ModelSettings, ProtocolSettings
from flwr_vertical_gmm.audit.model_methods import sums_of
from flwr_vertical_gmm.federation.node.books import LEDGER_FILE
from tests.leaks import mechanisms
from tests.leaks.fleet import (
    DEFAULT,
    LIFTED,
    Fleet,
    Keeping,
    altered,
    farms,
    hour,
    left_by,
    ordinary,
    under_both_policies,
    with_an_extra,
)

SEED, WEEK, FEW = 0, 168, 30
# A first job has the first value of each, but for its stage, horizons and components.
VALUES = {
    "layout": {
        "lags": [1, 2],
        "horizons": [[1], [2], [1, 2]],
        "anchors": [4, 1, 3],
        "stage": ["auto", "quantile", "none", "arcsine"],
        "gaps": ["fill", "drop"],
    },
    "model": {
        "n_components": [1, 2],
        "select": [None, "bic", "heldout"],
        "max_iter": [1, 2],
        "tol": [1e-3, 1.0],
        "reg_covar": [1e-3, 1.1e-3],
        "n_init": [1, 2],
        "kmeans_rounds": [1, 2],
        "seed": [0, 1],
        "warm_start": [False, True],
    },
    "protocol": {
        "name": ["blind", "pooled"],
        "threshold": [None, 1],
        "forecast_noise": [None, 0.2],
        "min_component_rows": [None, 50],
        "trust_coordinator": [True, False],
    },
}


class Job(NamedTuple):
    """`own` is the curious farm, which is the first."""

    own: object
    first: int
    rows: int
    layout: dict
    model: dict
    protocol: dict
    lost: str | None = None

    def with_setting(self, group, key, value):
        return self._replace(**{group: getattr(self, group) | {key: value}})


def pick(generator, options):
    return options[generator.integers(len(options))]


def a_running_hour(job, generator):
    """One of the training period, in which the curious farm has output."""
    hours = job.first + np.arange(10, job.rows - 10)
    return pick(generator, hours[job.own.power[hours] > 0.1 * job.own.capacity])


def first_job(generator, stage, components, gap):
    """With enough rows that the narrowest of them count as hidden by the default blur."""
    usual = {group: {k: v[0] for k, v in values.items()} for group, values in VALUES.items()}
    job = Job(
        farms()[0], int(generator.integers(5, 50)), int(generator.integers(2500, 2800)), **usual
    )
    job = job.with_setting("layout", "stage", stage).with_setting(
        "model", "n_components", components
    )
    job = job.with_setting("layout", "horizons", pick(generator, VALUES["layout"]["horizons"]))
    job = job._replace(own=with_an_extra(job.own)) if stage == "none" else job
    return new_gap(job, generator) if gap else job


def another_setting(group, key, job, generator):
    others = [each for each in VALUES[group][key] if each != getattr(job, group)[key]]
    return job.with_setting(group, key, pick(generator, others))


def a_few_more_rows(job, generator):
    return job._replace(rows=job.rows + pick(generator, [-2, -1, 1, 2, 3]))


def a_few_rows_later(job, generator):
    return job._replace(first=job.first + pick(generator, [-1, 1, 2]))


def some_more_weeks(job, generator):
    return job._replace(rows=job.rows + WEEK * pick(generator, [1, 2, 4]))


def corrected_reading(job, generator):
    at = a_running_hour(job, generator)
    return job._replace(own=altered(job.own, [at], job.own.power[at] / 2))


def corrected_extra(job, generator):
    """A farm with no extra column gets one."""
    wind = with_an_extra(job.own).extras["wind"]
    wind[a_running_hour(job, generator)] += 3
    return job._replace(own=replace(job.own, extras={"wind": wind}))


def corrected_capacity(job, generator):
    at, capacity = a_running_hour(job, generator), job.own.capacity
    changes = (hour(at), 2 * capacity), (hour(at + 1), capacity)
    return job._replace(own=replace(job.own, capacity_changes=changes))


def new_gap(job, generator):
    return job._replace(own=altered(job.own, [a_running_hour(job, generator)], np.nan))


def lost(name, seed, job, generator):
    """With the first job's seed, it is a repeat to the other nodes."""
    return job._replace(lost=name).with_setting("model", "seed", seed)


def repeat(job, generator):
    return job


LAYOUTS, MODELS, PROTOCOLS = (
    [partial(another_setting, group, key) for key in VALUES[group]] for group in VALUES
)
PERIODS = [a_few_more_rows, a_few_rows_later, some_more_weeks]
DATA = [corrected_reading, corrected_extra, corrected_capacity, new_gap]
LOSSES = [partial(lost, *each) for each in product(("draws", LEDGER_FILE), (0, 1))]


@cache
def pairs():
    """First jobs, each with its second ones. Every change is tried on two or more."""
    generator, found = np.random.default_rng(SEED), []
    settings = generator.permutation([*MODELS, *PROTOCOLS, repeat])
    # Only a forecaster's columns are ever exact.
    # A change to a plain window stays in a few rows.
    for stage, components, gap, changes in (
        ("auto", 1, True, [*LOSSES, *DATA, *PERIODS, *LAYOUTS, *settings]),
        ("none", 1, True, [*PERIODS, *LAYOUTS, *LOSSES]),
        ("none", 1, False, DATA),
        ("auto", 1, False, DATA),
        ("quantile", 2, False, settings[::2]),
        ("none", 2, False, settings[1::2]),
    ):
        job = first_job(generator, stage, components, gap)
        found.append((job, [change(job, generator) for change in changes]))
    return found


def described(first, second):
    """For a failure's message. The detector gets none of it."""
    words = [f"{first.layout['stage']}, {first.model['n_components']} components"]
    for name, before, after in zip(Job._fields, first, second, strict=True):
        if isinstance(after, dict):
            words += [f"{k} {before[k]} to {v}" for k, v in after.items() if v != before[k]]
        elif name == "own":
            words += ["other data"] * (after is not before)
        elif after != before:
            words.append(f"{name} {before} to {after}")
    return ", ".join(words)


class Release(NamedTuple):
    """A fit's sums of products, and the truth to judge them by.

    Attributes:
        sums: (J + 1, D + 1, D + 1) each component's, and then their total.
        owners: (D,) each column's farm.
        hours: (n,) of the rows.
        exact: (n, D) the farms' values, with the draws in their gaps.
        dealt: (n, D) the same with their blur. Two fits with the same blur would show these.
    """

    sums: np.ndarray
    owners: np.ndarray
    hours: np.ndarray
    exact: np.ndarray
    dealt: np.ndarray


class Watched(Fleet):
    def __init__(self, folder, policy, patch):
        super().__init__(folder, policy)
        self.opened, self.dealt = (
            mechanisms.models_as_opened(patch),
            mechanisms.rows_as_dealt(patch),
        )

    def release(self, job):
        name = self.names[0]
        self.held[0] = self.holdings[name] = Keeping(job.own)
        if job.lost == LEDGER_FILE:
            (self.folder / name / LEDGER_FILE).unlink()
            self.node(name).rebuild_ledger()
        elif job.lost:
            shutil.rmtree(self.folder / name / job.lost, ignore_errors=True)
        self.ask(job.rows, job.layout, first=job.first, protocol=job.protocol, **job.model).fit()
        slots, blocks = self.dealt[name][0], [self.dealt[each][1] for each in self.names]
        exact = [block.copy() for block in blocks]
        for block, table in zip(exact, (each.tables[-1] for each in self.held), strict=True):
            block[np.isin(slots, table.slots)] = table.values[np.isin(table.slots, slots)]
        sums = sums_of(self.opened[-1], len(slots), self.settings.model.reg_covar)
        owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        sums = np.concatenate([sums, sums.sum(axis=0, keepdims=True)])
        return Release(sums, owners, job.first + slots, np.hstack(exact), np.hstack(blocks))


def common_columns(first, second):
    """Two (d,) lists of places. Within each farm, those columns are paired that agree best."""
    _, here, there = np.intersect1d(first.hours, second.hours, return_indices=True)
    distances = np.abs(first.exact[here[::10], :, None] - second.exact[there[::10], None]).mean(0)
    same_farm = first.owners[:, None] == second.owners
    ones, others = linear_sum_assignment(np.where(same_farm, distances, 1e9))
    # A flattened column is constant, and any row would agree with it.
    kept = same_farm[ones, others] & (first.dealt[:, ones].std(axis=0) > 1e-9)
    return ones[kept], others[kept]


def spans_a_row(difference, rows):
    """Whether one of the `rows` (n, m) is a combination of those of the `difference` (c, m).

    If the difference is a sum over no more than c rows, each of them is. Otherwise its span is as
    good as random, and comes within a distance e of a row with a chance of about e^(m - rank).
    """
    _, sizes, axes = np.linalg.svd(difference)
    rank = np.count_nonzero(sizes > 1e-3)  # A row adds 1 or more, and rounding far less.
    if not rank or (spare := len(axes) - rank) < 2:
        return False
    distances = np.linalg.norm(rows @ axes[rank:].T, axis=1)
    spanned = np.unique(rows[distances < min(1e-3, 1e-12 ** (1 / spare))].round(6), axis=0)
    # A span that holds many rows singles none out: those of a component in which no farm is idle.
    return 0 < len(spanned) <= FEW


def shows_a_row(first, second):
    """Whether some farm's columns, or all together, pick out a row of the other farms."""
    both = list(zip((first, second), common_columns(first, second), strict=True))
    reference, owners = first.dealt[:, both[0][1]], np.append(-1, first.owners[both[0][1]])
    # From a row with a leading 1 to the same in standard units.
    standard = np.diag(np.append(1, 1 / reference.std(axis=0)))
    standard[0, 1:] = -reference.mean(axis=0) / reference.std(axis=0)
    rows = np.vstack([each[:, own] for fit, own in both for each in (fit.exact, fit.dealt)])
    rows = np.insert(rows, 0, 1.0, axis=1) @ standard
    places = [(fit, np.append(0, 1 + own)) for fit, own in both]
    before, after = (standard.T @ fit.sums[:, own][:, :, own] @ standard for fit, own in places)
    readers = [((owners < 0) | (owners == farm), owners != farm) for farm in set(first.owners)]
    readers.append((np.full(len(owners), True),) * 2)
    return any(
        spans_a_row((one - other)[np.ix_(known, hidden)], rows[:, hidden])
        for one, other, (known, hidden) in product(before, after, readers)
    )


class Findings(NamedTuple):
    tried: int
    accepted: int
    leaks: list[str]


def search(folder, policy, patch, enough=inf):
    """Each second job meets the nodes as the first one left them."""
    tried, accepted, leaks = 0, 0, []
    for number, (job, changed) in enumerate(pairs()):
        with patch.context() as watching:
            fleet, saved = (
                Watched(folder / str(number), policy, watching),
                folder / f"{number} saved",
            )
            with ordinary():
                first = fleet.release(job)
            shutil.copytree(fleet.folder, saved)
            for other in changed:
                if len(leaks) >= enough:
                    return Findings(tried, accepted, leaks)
                tried += 1
                if (second := left_by(fleet.release, other)) is not inf:
                    accepted += 1
                    leaks += [described(job, other)] * shows_a_row(first, second)
                shutil.rmtree(fleet.folder)
                shutil.copytree(saved, fleet.folder)
    return Findings(tried, accepted, leaks)


@pytest.mark.parametrize(
    ("group", "kind"), [("model", ModelSettings), ("protocol", ProtocolSettings)]
)
def test_the_search_changes_every_setting(group, kind):
    assert set(VALUES[group]) == {each.name for each in fields(kind)}


@pytest.mark.slow
@under_both_policies
def test_no_two_accepted_jobs_differ_by_a_few_rows(tmp_path, monkeypatch, policy):
    print(found := search(tmp_path, policy, monkeypatch))
    assert found.accepted > found.tried / 4
    assert found.leaks == []


@pytest.mark.slow
def test_with_the_limits_lifted_the_search_finds_leaks(tmp_path, monkeypatch):
    print(found := search(tmp_path, LIFTED, monkeypatch, enough=3))
    assert len(found.leaks) == 3


@pytest.mark.slow
def test_the_search_finds_a_blur_that_two_fits_share(tmp_path, monkeypatch):
    mechanisms.the_same_blur_in_every_fit(monkeypatch)
    print(found := search(tmp_path, DEFAULT, monkeypatch, enough=1))
    assert found.leaks

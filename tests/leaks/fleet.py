"""Synthetic farms on stock nodes, and the measure that every leak is judged by.

Each leak has two halves. With the limits lifted, its method gets the data, which shows that the
other half can fail. With the default policy, the job is refused or the method gets nothing.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from flwr_vertical_gmm import FarmHolding, Policy
from flwr_vertical_gmm.audit.evidence import Moments
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.model_methods import Strand, solve_sums, strand_guess, sums_of
from flwr_vertical_gmm.data.datasets.synthetic import START, STEP, synthetic_farm
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import Federation, step_name_of

DEFAULT, LIFTED = Policy(), replace(Policy.accepting("blind"), min_column_rows=0)
# An error left below this is the data.
EXACT = 0.01
PLAIN = {"stage": "none", "lags": 1, "horizons": [1]}
# Each local stage is trained once. An entry holds its farm, so that the ID stays that farm's.
_TABLES = {}


def hour(number):
    return START + STEP * number


@cache
def farms(count=4, days=150):
    return tuple(synthetic_farm(index, days, 0) for index in range(count))


def altered(farm, hours, power):
    """The farm with another output in these hours."""
    series = farm.power.copy()
    series[hours] = power
    return replace(farm, power=series)


class Keeping(FarmHolding):
    """A farm that keeps its last table and its answers where a test can see them."""

    def __init__(self, farm):
        super().__init__(lambda: farm, "unused.csv")
        self.farm, self.tables, self.answers = farm, [], []

    def table(self, layout):
        key = id(self.farm), repr(layout)
        if key not in _TABLES:
            _TABLES[key] = self.farm, super().table(layout)
        self.tables.append(_TABLES[key][1])
        return self.tables[-1]

    def receive(self, model, answers, *_):
        self.answers = answers


class Fleet(Federation):
    """The first farm is the curious one."""

    def __init__(self, folder, policy, members=None, helpers=()):
        holdings = {farm.name: Keeping(farm) for farm in members or farms()}
        super().__init__(folder, holdings | dict.fromkeys(helpers))
        self.held = list(holdings.values())
        self.policies = dict.fromkeys(self.names, policy)

    def ask(self, rows, layout=PLAIN, *, first=0, protocol=(), **model):
        """Settle on the job that trains on so many rows, from the row `first`."""
        reach = layout.get("lags", 3) - 1 + max(layout.get("horizons", [6]))
        period = {"start": iso(hour(first)), "end": iso(hour(first + rows + reach)), "step": STEP}
        groups = {
            "layout": layout | period,
            "model": {"reg_covar": 1e-3, **model},
            "protocol": dict(protocol),
        }
        self.settings = replace(settings_from(groups), runtime=self.settings.runtime)
        return self

    def unshared(self):
        """From now on, fail if a fit gets as far as a step that depends on the data."""

        def relay(name, packet, deliver):
            assert step_name_of(packet) not in ("mark", "share")
            return deliver(packet)

        self.relay = relay
        return self

    def rows(self):
        """The truth: all farms' columns in the last job."""
        return np.hstack([farm.tables[-1].values for farm in self.held])

    def sums(self):
        """What the last model tells a farm: each component's sums of products."""
        return sums_of(self.model().mixture, len(self.rows()), self.settings.model.reg_covar)

    def guess(self, rows):
        own = list(self.model().columns(self.names[0]))
        return Guess(self.model().mixture, own, rows[:, own])

    def solve(self, rows, moments, scored=slice(None)):
        """The error left after the first farm has solved these equations in the others' rows."""
        layout, guess, slots = self.settings.layout, self.guess(rows), np.arange(len(rows))
        strands = [Strand((column,)) for column in guess.unknown]
        if layout.stage == "none":
            offsets = (*range(1 - layout.lags, 1), *layout.horizons)
            others = self.names[1 : len(self.held)]
            strands = [Strand(tuple(self.model().columns(name)), offsets) for name in others]
        found = solve_sums([Moments(*each) for each in moments], guess, strands, slots)
        each = found, strand_guess(guess, strands, slots), rows
        return error_left(*(values[scored][:, guess.unknown] for values in each))


def error_left(found, guessed, truth):
    """The error over that of a guess: 0 is the data, and 1 is nothing learned."""
    return np.linalg.norm(found - truth) / np.linalg.norm(guessed - truth)

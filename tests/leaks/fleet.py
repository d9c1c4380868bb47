"""Synthetic farms on stock nodes, and the measure that every leak is judged by.

Each leak has two halves. With the limits lifted, its method gets the data, which shows that the
other half can fail. With the default policy, and with one that has no blur, the job is refused or
the method gets nothing.
"""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from math import inf

import numpy as np
import pytest

from flwr_vertical_gmm import FarmHolding, FederationError, Policy
from flwr_vertical_gmm.audit.evidence import Moments
from flwr_vertical_gmm.audit.guess import Guess
from flwr_vertical_gmm.audit.model_methods import Strand, solve_sums, strand_guess, sums_of
from flwr_vertical_gmm.data.datasets.synthetic import START, STEP, synthetic_farm
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.protocols.blind.dealing import Dealing
from flwr_vertical_gmm.protocols.blind.plain_forms import coefficients
from flwr_vertical_gmm.protocols.session import FIT
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import Federation, step_name_of

DEFAULT, UNBLURRED = Policy(), Policy(blur=0)
LIFTED = replace(Policy.accepting("blind"), min_column_rows=0, min_error_left=0)
PROTECTED = {"default": DEFAULT, "unblurred": UNBLURRED}
under_both_policies = pytest.mark.parametrize("policy", PROTECTED.values(), ids=PROTECTED)
# An error left below the first is the data. Above the second, the method has failed.
EXACT, HIDDEN = 0.01, 0.1
ROWS = 1400
# Over so many forecasts, an error left of 0.4 varies by 0.01.
LATER = np.arange(ROWS + 1, ROWS + 1001)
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


def with_an_extra(farm):
    return replace(farm, extras={"wind": np.random.default_rng(0).normal(8, 3, len(farm.times))})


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


def left_by(case, *arguments):
    """The case's error left, or infinity if a node refuses. A node's crash is no refusal."""
    try:
        return case(*arguments)
    except FederationError as error:
        if "last-error.txt" in str(error) or "wrong shape" in str(error):
            raise
        return inf


def assert_protected(case, folder, *arguments, above=HIDDEN):
    for name, policy in PROTECTED.items():
        left = left_by(case, folder / name, policy, *arguments)
        print(f"{name}: {left:.3g} left")  # pytest -rP shows it.
        assert left > above, name


def assert_exposed(case, folder, *arguments, below=EXACT, policy=LIFTED):
    left = case(folder / "exposed", policy, *arguments)
    print(f"exposed: {left:.3g} left")
    assert left < below


@contextmanager
def ordinary():
    """For the jobs that set a case up. If one were refused, the case would pass untried."""
    try:
        yield
    except FederationError as error:
        pytest.fail(f"An ordinary job was refused: {error}")


def deployed(folder, policy, rows, widths, helpers=0):
    federation = Federation.deployed(folder, rows, widths, helpers, model={"n_components": 1})
    federation.policies = dict.fromkeys(federation.names, policy)
    return federation


def own_state(federation):
    """What the first farm's node has in its folder, in the middle of a fit."""
    return SessionState.load(federation.folder / federation.names[0] / "state" / FIT)


def dealt_rows(federation):
    """Returns a list that fills with the first farm's rows in each fit, draws and all."""
    dealt = []

    def copying(packet, deliver):
        dealt.append(Dealing.read_from(own_state(federation)).rows.copy())
        return deliver(packet)

    federation.meddle(federation.names[0], "product", copying)
    return dealt


def curious(federation):
    """The first farm lifts its own limits, so only the others' protect them."""
    federation.policies[federation.names[0]] = LIFTED
    return federation


def best_line(signal, truth):
    """The error left by a reader who knows how far to trust the signal."""
    known = np.column_stack([np.ones(len(truth)), signal])
    return error_left(known @ np.linalg.lstsq(known, truth)[0], truth.mean(), truth)


def polynomials(model):
    """In the farms' given columns with a leading 1, for the first farm's targets."""
    given = [column for part in model.parts for column in model.view(part.name, 0).given]
    targets = model.view(model.name, 0).targets
    return coefficients(model.mixture.marginal([*given, *targets]), len(given))


def answered(federation, times):
    """The numbers that the first farm was sent, before its node filtered them."""
    federation.forecast(times[0], times[-1])
    (answer,) = federation.holdings[federation.names[0]].answers
    return answer.told or answer.mixture

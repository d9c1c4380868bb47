"""Portfolios' totals in a small federation: their values, who gets them, and when nobody does."""

import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.special import ndtri

from flwr_vertical_gmm import FarmHolding, FederationError, Policy, Portfolio, VerticalGMMClient
from flwr_vertical_gmm.disclosure.portfolios import overlapping
from flwr_vertical_gmm.federation.node import books, sums
from flwr_vertical_gmm.federation.node.agreements import Agreements
from flwr_vertical_gmm.forecasting.forecast_file import LEVELS, read_as_written
from flwr_vertical_gmm.forecasting.sums import scenarios
from flwr_vertical_gmm.forecasting.sums.dependence import Dependence
from flwr_vertical_gmm.settings.layout import iso
from tests.forecasting.plain_fit import HOUR, START, make_farms
from tests.harness import Federation
from tests.protocols.blind.damage import Fault

FARMS = make_farms(rows=420, names="abcde")
OWNERS = {"a": "A", "b": "B", "c": "C", "d": "D", "e": "D"}
LAYOUT = {"start": iso(START), "end": iso(START + 400 * HOUR), "step": HOUR, "stage": "arcsine"}
FIRST = START + 400 * HOUR
BOOK = Portfolio("book", {"a": 1, "b": 0.5, "c": 2, "d": 1}, "trader")


class Market(Federation):
    """Four owners, and a guest. `said` has each node's last receipt for each portfolio."""

    def __init__(self, folder, noise=0.1):
        self.data, self.said, holdings = {farm.name: farm for farm in FARMS}, {}, {}
        for farm, owner in OWNERS.items():
            file = folder / owner / "farms" / farm / "forecast.csv"
            holdings.setdefault(owner, {})[farm] = FarmHolding(
                lambda farm=farm: self.data[farm], file
            )
        groups = {"layout": LAYOUT | {"lags": 1, "horizons": [1, 2]}, "model": {"n_components": 1}}
        super().__init__(folder, holdings, protocol={"forecast_noise": noise}, **groups)
        VerticalGMMClient.enrol("trader", folder / "trader", folder / "roster", guest=True)
        self.names.append("trader")
        self.guests = {"trader"}

    def client(self, context):
        name = self.names[context.node_config["partition-id"]]
        return VerticalGMMClient(
            self.folder / name,
            self.holdings.get(name),
            self.rosters.get(name, self.folder / "roster"),
            policy=self.policies.get(name),
            guest=name in self.guests,
            on_total=lambda portfolio, receipt: self.said.update({(name, portfolio): receipt}),
        )

    def strategy(self, **options):
        return super().strategy(nodes=4, **options)

    def agree(self, *portfolios, by=None):
        for name in by or self.names:
            self.node(name).agree(portfolios)

    def ask(self, first=0, last=None, away=()):
        with self.grid() as grid:
            ids = [k for k, e in zip(grid.get_node_ids(), self.names, strict=True) if e not in away]
            some = SimpleNamespace(get_node_ids=lambda: ids, send_and_receive=grid.send_and_receive)
            return self.strategy().forecast(
                some, FIRST + first * HOUR, FIRST + (last or first) * HOUR
            )

    def file(self, portfolio):
        return self.folder / portfolio.receiver / "portfolios" / portfolio.name / "forecast.csv"

    def total(self, portfolio=BOOK):
        return read_as_written(self.file(portfolio))

    def why(self, portfolio=BOOK):
        (reason,) = set(self.said[portfolio.receiver, portfolio.name].declined.values())
        return reason


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    market = Market(tmp_path_factory.mktemp("market"))
    assert market.fit().outcome.helpers == []
    return market.folder


@pytest.fixture
def market(fitted, tmp_path):
    return Market(shutil.copytree(fitted, tmp_path / "market"))


def test_on_shares_a_total_is_what_the_manuals_formulas_give_in_plain(
    fitted, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        scenarios, "quantiles_of_sum", spy := Mock(wraps=scenarios.quantiles_of_sum)
    )
    market = Market(shutil.copytree(fitted, tmp_path / "market"), noise=0)
    own = Portfolio("own", {"d": 0.7, "e": 2}, "D")
    others = [replace(own, name=name, receiver=name) for name in ("trader", "A")]
    market.agree(own, *others)
    assert market.ask(0, 5).totals == ["A", "trader"]
    model, curves, weights, _ = spy.call_args.args
    tie = Dependence.of(model, 0, ()).among(["d", "e"]).across_farms[:, 0, 1]
    powers = np.array([1, 1, 1, 2, 3])[:, None, None]
    a0, a1, a2, v, k = np.stack([w**powers * curves[e].moments() for e, w in weights.items()], 1)
    spread = np.sqrt(v.sum(0) + 2 * a1.prod(0) * tie + 4 * a2.prod(0) * tie**2)
    third = k.sum(0) + 6 * (a2 * ((a1 + tie * a1[::-1]) ** 2 - a1**2)).sum(0)
    z = ndtri(LEVELS)[:, None, None]
    expected = a0.sum(0) + spread * z + third / spread**2 * (z**2 - 1) / 6
    for each in others:
        np.testing.assert_allclose(market.total(each).values, expected.reshape(19, -1).T, atol=1e-3)
    assert market.total(own).values.shape == (12, 19) and market.total(own).values.std() > 1


def test_a_total_takes_two_more_exchanges_and_reaches_its_receiver_alone(market):
    steps = market.watch()
    market.ask(0)
    usual = list(dict.fromkeys(steps))
    market.agree(BOOK)
    market.ask(1)
    assert list(dict.fromkeys(steps)) == [*usual, "combine", "receive"]
    assert list(market.folder.glob("*/portfolios/*/*.csv")) == [market.file(BOOK)]
    assert not list((market.folder / "trader").rglob("*.npz")), "A guest gets no model."
    assert [p.name for p in market.folder.glob("*/state/forecast/*") if "reply" not in p.name] == [
        "journal"
    ] * 5
    assert "totals for 1 issue times" in market.node("A").ledger_report()[-1]


def test_an_owners_own_total_needs_nobody_and_is_announced_to_nobody(market):
    own = Portfolio("secret name", {"d": 1, "e": 1}, "D")
    market.agree(own, by="D")
    replies = []
    market.relay = lambda _, packet, deliver: replies.append(deliver(packet)) or replies[-1]
    market.ask(0)
    assert len(market.total(own).values) == 2
    assert not any(b"secret name" in each.body for each in replies)


@pytest.mark.parametrize(
    "changed", [None, {"weights": {**BOOK.weights, "b": 0.51}}, {"receiver": "A"}]
)
def test_no_total_unless_every_owner_has_agreed_to_exactly_it(market, changed):
    market.agree(BOOK, by=["A", "C", "D", "trader"])
    market.agree(*([replace(BOOK, **changed)] if changed else []), by="B")
    assert market.ask().totals == [] and not market.file(BOOK).exists()
    assert market.why() == "'B' has not agreed to exactly this portfolio, or has withdrawn."
    assert "totals" not in market.node("A").ledger_report()[-1], "Nobody has dealt anything."


def test_a_member_is_never_left_out_and_the_total_is_caught_up(market):
    market.agree(BOOK)
    assert len(market.ask(away="B").served) == 4
    assert "'b' is away" in market.why() and not market.file(BOOK).exists()
    assert market.ask(away=["trader"]).unreached == {"trader": "It is away."}
    assert market.ask().totals == ["book"]


def test_among_too_few_nodes_for_the_third_moment_the_total_is_symmetric(market):
    market.agree(three := Portfolio("three", dict.fromkeys("abc", 1), "trader"))
    market.ask(0, 5, away="D")
    low, middle, high = market.total(three).values[:, [0, 9, 18]].T
    free = (low > 0) & (high < 150)
    assert free.any()
    np.testing.assert_allclose((high - middle)[free], (middle - low)[free], atol=1e-3)


def test_a_member_with_no_reading_gives_its_wider_forecast(market):
    market.agree(BOOK)
    market.data["c"] = replace(
        FARMS[2], power=np.where(FARMS[2].times == FIRST, np.nan, FARMS[2].power)
    )
    assert market.ask().totals == ["book"]


def test_a_member_whose_farm_fails_stops_only_the_totals_with_that_farm(market):
    market.agree(BOOK, other := Portfolio("other", {"a": 1, "b": 1, "e": 1}, "C"))
    del market.data["d"]
    assert market.ask().totals == [other.name]
    assert market.why() == "'d' has no forecast to give."


def test_asking_again_gives_the_same_total_though_a_farms_value_has_changed(market):
    """Or else the difference of the two would be that farm's own."""
    market.agree(BOOK)
    market.ask()
    first = market.total().values
    market.file(BOOK).unlink()
    market.data["c"] = replace(FARMS[2], power=50 - FARMS[2].power)
    market.ask()
    np.testing.assert_allclose(market.total().values, first, atol=1e-3)


def test_an_owner_adds_its_own_noise_though_the_job_asks_for_none(fitted, tmp_path):
    totals, alone = [], Portfolio("alone", {"a": 1}, "trader")
    for level in (0.0, 0.1):
        market = Market(shutil.copytree(fitted, tmp_path / str(level)), noise=0)
        market.with_policies(total_noise=level).agree(alone)
        market.ask(0, 17)
        totals.append(market.total(alone).values[::2, 9])
    assert 0.1 < np.std(totals[1] - totals[0]) < 0.8  # 0.7 % of 50 MW, and a little by the skew.
    assert Policy().total_noise == 0.1


def book(farms):
    return Portfolio(farms, dict.fromkeys(farms, 1), "trader")


def test_a_time_that_had_a_total_which_an_owner_never_saw_gets_none_of_its_own(market):
    whole, rest, others = book("abcd"), book("bcd"), ["B", "C", "D", "trader"]
    market.agree(whole)
    market.agree(whole, rest, by=others)
    assert market.ask(0).totals == [rest.name]
    assert "'A' and 'B' were shown different portfolios" in market.why(whole)
    for name in others:
        market.node(name).withdraw(rest.name)
    assert whole.name not in market.ask(0).totals
    market.agree(whole)
    market.ask(0, 1)
    assert set(market.total(whole).issue_times) == {FIRST + HOUR}


@pytest.mark.parametrize("absences", [["", "D"], ["D", ""]])
def test_keeping_a_node_away_completes_no_chain_of_subtractions(market, absences):
    first, second, unseen = book("abc"), book("bcd"), book("d")
    market.agree(first, second)
    market.agree(first, second, unseen, by=["B", "C", "D", "trader"])
    for away in absences:
        assert first.name not in market.ask(away=[away]).totals
    assert market.file(second).exists()


@pytest.mark.slow
def test_in_any_order_of_events_the_totals_of_a_time_were_shown_to_all_their_owners(market):
    generator = np.random.default_rng(0)
    books = [book(farms) for farms in ("ab", "bc", "c", "abc")]
    market.agree(*books, by=["trader"])
    served, shown = {time: set() for time in range(3)}, {}
    for _ in range(12):
        file = [each for each in books if generator.random() < 0.6]
        for name in (each for each in "ABC" if generator.random() < 0.8):
            held = Agreements(market.folder / name).load()
            market.node(name).withdraw(*(each for each in held if generator.random() < 0.7))
            market.agree(*file, by=name)
        for each in market.ask(time := int(generator.integers(3))).totals:
            served[time].add(book(each))
            for name in each.upper():
                terms = Agreements(market.folder / name).load()[each]
                shown.setdefault((time, book(each), name), set(terms.beside))
    assert max(map(len, served.values())) > 1
    for (time, each, _), beside in shown.items():
        assert set(overlapping(each, list(served[time]))) <= beside


@pytest.mark.parametrize("later", [[book("abc")], [replace(book("bcd"), name="abc"), book("abd")]])
def test_a_new_file_takes_the_place_of_the_old_one_in_one_step(market, later):
    market.agree(own := Portfolio("own", {"d": 1}, "D"), by="D")
    market.agree(book("abc"), book("abd"))
    market.agree(*later)
    assert market.ask().totals == [each.name for each in later]
    assert market.file(own).exists()


def test_a_later_portfolio_gets_no_total_for_the_times_of_an_earlier_one(market):
    market.agree(BOOK)
    market.ask(0, 1)
    rest = Portfolio("rest", {k: e for k, e in BOOK.weights.items() if k != "a"}, "trader")
    for name in ("B", "C", "D", "trader"):
        market.node(name).withdraw("book")
        market.agree(rest, by=[name])
    market.ask(0, 2)
    assert set(market.total(rest).issue_times) == {FIRST + 2 * HOUR}
    assert "only for later times" in market.why(rest)


def test_an_agreement_ends_when_a_farm_changes_hands(market):
    market.agree(BOOK)
    market.node("A").agree([BOOK], OWNERS | {"b": "X"})
    assert market.ask().totals == [] and "'b' has changed hands" in market.why()


def test_a_guest_cannot_pass_for_a_member_and_get_shares(market):
    shutil.copy(market.folder / "A" / "model.npz", market.folder / "trader")
    market.guests, market.policies["trader"] = set(), market.policies["A"]
    with pytest.raises(FederationError, match="guest by its card"):
        market.ask()


def test_a_guest_that_an_owner_does_not_know_yet_gets_nothing_and_stops_no_forecast(market):
    market.agree(BOOK)
    market.rosters["B"] = shutil.copytree(market.folder / "roster", market.folder / "old")
    (market.rosters["B"] / "trader.json").unlink()
    outcome = market.ask()
    assert (len(outcome.served), outcome.totals) == (5, []) and not market.file(BOOK).exists()
    assert "totals" not in market.node("B").ledger_report()[-1]


def test_a_failure_among_the_totals_costs_no_farm_its_forecast_or_an_answer(market):
    market.agree(BOOK)
    market.meddle("B", "combine", lambda packet, deliver: None)
    outcome = market.ask()
    assert (len(outcome.served), list(outcome.unreached)) == (5, ["trader"])
    assert "1 forecasts for 1 issue times" in market.node("A").ledger_report()[-2]


def test_a_damaged_list_of_portfolios_stops_no_forecast(market, caplog):
    (market.folder / "A" / "portfolios.json").write_text("{")
    assert len(market.ask().served) == 5
    assert "agree to them again" in caplog.text


@pytest.mark.parametrize(
    ("step", "path"),
    [("collect", ("share",)), ("combine", ("totals", BOOK.fingerprint, "sums", 3, 1))],
)
def test_a_damaged_total_is_not_written_and_stays_owed(market, monkeypatch, step, path):
    market.agree(BOOK)
    fault = Fault(market, monkeypatch, "B", step, path, bit=40, times=1, early=True)
    outcome = market.ask()
    assert len(outcome.served) == 5 and not outcome.totals and not market.file(BOOK).exists()
    assert "Its total cannot be right" in outcome.unreached["trader"]
    assert fault.hits and market.ask().totals == ["book"]


@pytest.mark.parametrize("shift", [1e3, np.nan])
def test_nobody_is_told_that_a_members_answer_was_impossible(market, shift):
    """A liar could shift the answer step by step, and read the farm's value where the gap ends."""
    holding = market.holdings["B"]["b"]
    receive = holding.receive

    def shifted(answer):
        return replace(answer, mixture=replace(answer.mixture, means=answer.mixture.means + shift))

    holding.receive = lambda model, answers: receive(model, [*map(shifted, answers)])
    market.agree(BOOK)
    assert market.ask(0, 5).totals == ["book"]
    assert not market.said["trader", "book"].declined
    assert not len(read_as_written(holding.forecast_file).values)
    found = market.total().values
    assert found.shape == (12, 19) and np.isfinite(found).all()


def test_a_restored_member_gives_no_second_part_for_a_time_without_a_reading(market, monkeypatch):
    for module in (books, sums):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: FIRST + 5 * HOUR))
    farm = market.data["b"]
    market.data["b"] = replace(
        farm, power=np.where(farm.times > FIRST - 9 * HOUR, np.nan, farm.power)
    )
    market.agree(BOOK)
    backup = shutil.copytree(market.folder / "B", market.folder.parent / "backup")
    market.ask(3, 7)
    assert sorted(market.said["trader", "book"].declined) == [FIRST + 6 * HOUR, FIRST + 7 * HOUR]
    shutil.rmtree(market.folder / "B")
    backup.rename(market.folder / "B")
    market.node("B").restored()
    assert market.ask(3, 7).totals == []

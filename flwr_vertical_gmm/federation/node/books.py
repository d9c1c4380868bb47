"""A node's ledger and answer book: opening them, starting them, and saying what they hold."""

import time
from functools import cached_property
from math import ceil
from pathlib import Path

import numpy as np
from filelock import FileLock

from flwr_vertical_gmm.disclosure import equations, history, row_sets
from flwr_vertical_gmm.disclosure.equations import ARRAY, DAY
from flwr_vertical_gmm.disclosure.history import Period, period_of
from flwr_vertical_gmm.errors import LedgerError
from flwr_vertical_gmm.federation.node.answer_book import AnswerBook
from flwr_vertical_gmm.federation.node.kept_draws import KeptDraws
from flwr_vertical_gmm.federation.node.ledger import Entry, Ledger, coverage
from flwr_vertical_gmm.federation.node.model_files import ModelFiles
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.files import file_name, move
from flwr_vertical_gmm.forecasting.layouts import row_seconds
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.secure.identity import Identity
from flwr_vertical_gmm.settings import LayoutSettings, ProtocolSettings, Settings
from flwr_vertical_gmm.settings.layout import EARLIEST_START, iso

LEDGER_FILE, ANSWERS_FILE = "ledger", "ledger-answers.sqlite"
# In a model's local arrays: the times of its rows, as differences, which compress to nothing, and
# the kind of the node's columns.
ROW_GAPS, KIND = "row_gaps", "kind"
_LOCK_SECONDS = 60


class Books:
    """Both files are started together, once. After that, a missing one is a damaged one."""

    def __init__(
        self, folder: Path, identity: Identity, models: ModelFiles, policy: Policy
    ) -> None:
        self._folder, self._identity, self._models, self._policy = folder, identity, models, policy
        self._ledger_path, self._answers_path = folder / LEDGER_FILE, folder / ANSWERS_FILE

    def key_of(self, farm: str) -> str:
        """What the books call a new farm. The one that has the node's name needs none."""
        return "" if farm == self._identity.name else file_name(farm)

    def draws_of(self, key: str, layout: LayoutSettings, width: int) -> KeptDraws:
        return KeptDraws(self._folder / "draws" / key, layout, width)

    @cached_property
    def ledger(self) -> Ledger:
        self._start_if_new()
        return Ledger.load(self._ledger_path)

    @cached_property
    def answers(self) -> AnswerBook:
        self._start_if_new()
        return AnswerBook(self._answers_path)

    def rebuild(self) -> None:
        """Replace whichever file is damaged or missing. A damaged one is kept beside the new."""
        with self._lock():
            for path, check, start in (
                (self._answers_path, AnswerBook(self._answers_path).count, self._replace_answers),
                (self._ledger_path, lambda: Ledger.load(self._ledger_path), self._start_ledger),
            ):
                try:
                    check()
                except LedgerError:
                    if path.exists():
                        move(path, path.with_name(f"{path.name}.damaged"))
                    start()
        self.forget()

    def restored(self, *, fits_lost: bool) -> None:
        """The books are from a backup, so what they do not list may have been released anyway."""
        self.rebuild()
        self.answers.lose(now := int(time.time()))
        if fits_lost:
            self.ledger.lost_until = now
            self.ledger.save()

    def forget(self) -> None:
        """Read the ledger afresh next time: another process may write it between two messages."""
        vars(self).pop("ledger", None)

    def report(self) -> list[str]:
        entries, (times, answers) = self.ledger.entries, self.answers.count()
        lines = [_described(each) for each in entries[-5:]]
        if earlier := entries[:-5]:
            rounds = sum(sum(each.rounds.values()) for each in earlier)
            released = sum(each.released for each in earlier)
            lines.insert(
                0, f"{len(earlier)} earlier fits, with {released} models, {rounds} rounds."
            )
        lines.append(self._left(entries) if entries else "No fit has used this node's data yet.")
        if lost := self.ledger.lost_until:
            lines.append(f"It was restored, so all rows before {iso(lost)} count as used up.")
        if lost := self.answers.lost_until():
            lines.append(
                f"It lacks some answers, so it gives none for issue times up to {iso(lost)}."
            )
        lines.append(f"Its values went into {answers:,} forecasts for {times:,} issue times.")
        if totals := self.answers.times_in_totals()[0]:
            lines.append(
                f"Its forecasts went into totals for {totals:,} issue times, once for each."
            )
        return lines

    def _left(self, entries: list[Entry]) -> str:
        last, policy = entries[-1], self._policy
        if not policy.values_per_equation:
            return "The policy sets no limit on further fits."
        again = [*self.ledger.charged, last]
        left = history.rows_left([each.public for each in again], last.unit, coverage(again))
        more = left // max(last.cost, 1)
        text = f"Left: {left:,} rows of the last fit's period, enough for {more} more like it."
        if last.kind == ARRAY:
            return text
        if last.hidden:
            days = ceil(last.cost * last.unit / DAY)
            return (
                f"{text} A refit needs no new rows while that lasts, and {days} days pay for one."
            )
        rows = last.cost * (2 if (last.kind, last.components) == (equations.PLAIN, 1) else 1)
        days = max(ceil(rows * last.unit / DAY), ceil(2 * policy.min_days))
        return f"{text} A refit on a longer period needs {days} days of new rows."

    def _start_if_new(self) -> None:
        if self._ledger_path.exists():
            return
        with self._lock():
            if self._ledger_path.exists():
                return
            own_key = self._identity.card.public_key.hex()
            name, models = self._identity.name, self._models.released()
            # A helper keeps no ledger, and may be given a farm later.
            kept = [each.membership for each in models if name in each.owners.values()]
            if any(each and each.holder == own_key for each in kept):
                raise LedgerError(LEDGER_FILE)
            # An answer book without a ledger is left by a crash between the two, and is empty.
            if self._answers_path.exists() and AnswerBook(self._answers_path).count()[0]:
                raise LedgerError(LEDGER_FILE)
            AnswerBook(self._answers_path).create()
            self._start_ledger()

    def _replace_answers(self) -> None:
        AnswerBook(self._answers_path).create(lost_until=int(time.time()))

    def _start_ledger(self) -> None:
        models = {each.fingerprint: each for each in reversed(self._models.released())}
        entries = [self._entry_of(each) for each in models.values() if ROW_GAPS in each.local]
        entries.sort(key=lambda each: each.period.end)
        Ledger(self._ledger_path, entries, [each.period for each in entries]).save()

    def _entry_of(self, model: FarmModel) -> Entry:
        """As far as a model tells of its fit."""
        layout, kind, period = model.layout, kind_in(model), period_of(model.layout)
        times, unit = np.cumsum(model.local[ROW_GAPS]), row_seconds(layout)
        if not model.parts[0].views:
            kind, times, unit = ARRAY, (times - layout.start_time) // unit, 1
            period = Period(0, int(times[-1]) + 1)
        protocol = ProtocolSettings(
            threshold=model.membership.threshold if model.membership else None
        )
        session = Session.of_model(model, Settings(protocol=protocol))
        shape = session.shape(kind, len(model.mixture.weights))
        edges, name = row_sets.edges_of(times, unit), model.fingerprint.encode()
        entry = Entry.of(shape, self._policy.demand(shape), session.nodes, period, edges)
        entry.proposal, entry.identity, entry.released = name, name, True
        return entry

    def _lock(self) -> FileLock:
        return FileLock(self._folder / ".ledger.lock", timeout=_LOCK_SECONDS)


def kind_in(model: FarmModel) -> str:
    """That of the node's columns. Before version 3, a model has only its one farm's stage."""
    stage = str(model.local.get("stage", ""))
    return str(model.local.get(KIND, equations.kind_of(stage, model.layout)))


def _described(entry: Entry) -> str:
    start, end = map(iso, entry.period)
    period = f" before {end}" if start == EARLIEST_START else f" from {start} to {end}"
    if entry.kind == ARRAY:
        period = ""
    ending = "gave a model" if entry.released else "gave no model"
    rounds = sum(entry.rounds.values())
    work = f" after {rounds} rounds from {len(entry.rounds)} starts" if rounds > 1 else ""
    again = f", and it was repeated {entry.repeats} time{'s' * (entry.repeats > 1)}" * bool(
        entry.repeats
    )
    return (
        f"A fit of {entry.components} component{'s' * (entry.components > 1)} on "
        f"{entry.covered // entry.unit:,} rows{period}{', with gaps filled,' * bool(entry.filled)} "
        f"{ending}{work}. Its {entry.equations:,} equations used up {entry.cost:,} rows{again}."
    )

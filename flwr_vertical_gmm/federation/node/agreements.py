"""The portfolios that a node's owner has agreed to, in `portfolios.json`. No run can change it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.disclosure.portfolios import overlapping
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.formats import Format
from flwr_vertical_gmm.portfolio import Portfolio

AGREEMENTS_FILE = "portfolios.json"
NEVER = -(1 << 60)
_FORMAT = Format("list of portfolios", 1, "Delete it, and agree to them again.", private=True)
_LOCK_SECONDS = 60


@dataclass(frozen=True)
class Agreement:
    """A portfolio, and the terms on which the owner took it.

    Attributes:
        beside: The receiver's other portfolios that the owner was shown.
        owners: Who held the farms of all of these.
        after: The last issue time for which the node had given parts to any total. Up to there,
            this total could be subtracted from one that is over, so it starts later.
    """

    portfolio: Portfolio
    beside: tuple[Portfolio, ...]
    owners: dict[str, str]
    after: int = NEVER

    def objection(self, others: Iterable[Portfolio], owners: Mapping[str, str]) -> str | None:
        """Why it no longer holds, if the receiver may get these `others` too."""
        if moved := [
            farm for farm, owner in self.owners.items() if owners.get(farm, owner) != owner
        ]:
            return f"the farm {moved[0]!r} has changed hands"
        rivals = [each for each in others if each.receiver == self.portfolio.receiver]
        linked = overlapping(self.portfolio, [*self.beside, *rivals])
        if unseen := [each for each in linked if each not in self.beside]:
            return f"the receiver may also get {unseen[0].name!r}, which overlaps with it"
        return None


class Agreements:
    def __init__(self, folder: Path) -> None:
        self._path = folder / AGREEMENTS_FILE

    def load(self) -> dict[str, Agreement]:
        """By the portfolio's name."""
        if not self._path.exists():
            return {}
        with _FORMAT.opened(self._path) as fields:
            found = [wire.restored(Agreement, each) for each in fields["agreements"]]
        return {each.portfolio.name: each for each in found}

    def proposed(
        self,
        portfolios: Sequence[Portfolio],
        own: Collection[str],
        owners: Mapping[str, str],
        after: int,
    ) -> list[Agreement]:
        """What the node would sign of `portfolios`. `own` has its name and those of its farms."""
        held = self.load()
        named = {each.name: each for each in portfolios}
        if len({name.casefold() for name in named}) < len(portfolios):
            raise InputError("Two portfolios have the same name. Rename one.")
        shown = [e for each in held.values() for e in (*each.beside, each.portfolio)]
        known = [*({each.name: each for each in shown} | named).values()]
        found = []
        for each in portfolios:
            if not each.receiver:
                raise InputError(f"The portfolio {each.name!r} has no receiver. Name its node.")
            if each.receiver not in own and not each.weights.keys() & set(own):
                continue
            for name, earlier in held.items():
                same = name == each.name and earlier.portfolio.receiver == each.receiver
                if name.casefold() == each.name.casefold() and not same:
                    raise InputError(
                        f"This node already has a portfolio {name!r}, for "
                        f"{earlier.portfolio.receiver!r}. Rename the new one, or withdraw first."
                    )
            beside = overlapping(each, [e for e in known if e.receiver == each.receiver])
            farms = {farm for e in (each, *beside) for farm in e.weights}
            unchanged = each.name in held and held[each.name].portfolio == each
            since = held[each.name].after if unchanged else after
            found.append(
                Agreement(
                    each, tuple(beside), {k: owners[k] for k in sorted(farms & {*owners})}, since
                )
            )
        return found

    def change(self, added: Iterable[Agreement] = (), dropped: Collection[str] = ()) -> None:
        with FileLock(self._path.with_name(".portfolios.lock"), timeout=_LOCK_SECONDS):
            held = self.load()
            if unknown := [name for name in dropped if name not in held]:
                raise InputError(
                    f"This node has not agreed to {unknown[0]!r}. Its portfolios are: "
                    f"{', '.join(map(repr, held)) or 'none'}."
                )
            held |= {each.portfolio.name: each for each in added}
            kept = [each for name, each in held.items() if name not in dropped]
            _FORMAT.write(self._path, {"agreements": wire.plain(kept)})

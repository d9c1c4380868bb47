"""The portfolios that a node's owner has agreed to, in `portfolios.json`. No run can change it.

A portfolio's *family* is all that its owner was shown to overlap with it, directly or in a chain.
Two rules keep a receiver from subtracting a total that some owner never saw, whoever is away and in
whatever order it asks. A total runs only if all its owners have the same family for it. And a node
serves an issue time under one family only. So all overlapping totals of one time are in one family.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.disclosure.portfolios import overlapping
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.formats import Format
from flwr_vertical_gmm.portfolio import Consent, Portfolio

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
        after: The last issue time for which the node had given parts to any total, when these
            terms began. The total starts later.
    """

    portfolio: Portfolio
    beside: tuple[Portfolio, ...]
    owners: dict[str, str]
    after: int = NEVER

    @property
    def consent(self) -> Consent:
        prints = sorted(each.fingerprint for each in (self.portfolio, *self.beside))
        return Consent(self.portfolio, sha256("".join(prints).encode()).hexdigest())


class Terms(NamedTuple):
    """What a node would sign of some portfolios, and the names of those that this would end."""

    agreements: list[Agreement]
    ended: list[str]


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
        own: Resources,
        owners: Mapping[str, str],
        after: int,
    ) -> Terms:
        """The `portfolios` replace all that the node has for their receivers, but its own totals.

        So its agreements with one receiver come from one file, and have their families in common.
        """
        held, found = self.load(), []
        _require_distinct(portfolios, own, held)
        for each in (each for each in portfolios if _concerns(each, own)):
            beside = overlapping(each, [e for e in portfolios if e.receiver == each.receiver])
            farms = sorted({farm for e in (each, *beside) for farm in e.weights} & {*owners})
            new = Agreement(each, tuple(beside), {farm: owners[farm] for farm in farms}, after)
            old = held.get(each.name)
            same = old is not None and (old.consent, old.owners) == (new.consent, new.owners)
            found.append(held[each.name] if same else new)
        receivers = {each.receiver for each in portfolios if not is_own(each, own)}
        renewed = {each.portfolio.name for each in found}
        ended = [
            name
            for name, each in held.items()
            if name not in renewed
            and each.portfolio.receiver in receivers
            and not is_own(each.portfolio, own)
        ]
        return Terms(found, ended)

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


def is_own(portfolio: Portfolio, own: Resources) -> bool:
    """Whether the node has all its farms and gets it, so that nobody else need know of it."""
    return (
        portfolio.receiver == own.identity.name and portfolio.weights.keys() <= own.holdings.keys()
    )


def _concerns(portfolio: Portfolio, own: Resources) -> bool:
    return bool({portfolio.receiver, *portfolio.weights} & {own.identity.name, *own.holdings})


def _require_distinct(
    portfolios: Sequence[Portfolio], own: Resources, held: Mapping[str, Agreement]
) -> None:
    if len({each.name.casefold() for each in portfolios}) < len(portfolios):
        raise InputError("Two portfolios have the same name. Rename one.")
    for each in portfolios:
        if not each.receiver:
            raise InputError(f"The portfolio {each.name!r} has no receiver. Name its node.")
        for name, earlier in held.items() if _concerns(each, own) else ():
            same = name == each.name and earlier.portfolio.receiver == each.receiver
            if name.casefold() == each.name.casefold() and not same:
                raise InputError(
                    f"This node already has a portfolio {name!r}, for "
                    f"{earlier.portfolio.receiver!r}. Rename the new one, or withdraw first."
                )

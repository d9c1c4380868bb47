"""The issue times that nobody, or not everybody, got, and when to ask for them again.

A node answers for one issue time at most twice with different farms present, since each such
answer discloses a little more. So the second answer is kept until a missing farm is back.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from flwr_vertical_gmm.deploy.coordinator.records import Owed


class Batch(NamedTuple):
    """What came of asking for some issue times.

    Attributes:
        unanswered: The times at which no farm had values.
        absent: The farms that failed, or whose admitted node did not take part. With them, the
            receivers that went without their totals.
        declined: The times that a farm has answered for as often as it will.
    """

    times: Sequence[int]
    unanswered: Collection[int]
    absent: Collection[str]
    declined: Collection[int] = ()

    @property
    def answered(self) -> list[int]:
        passed_over = {*self.unanswered, *self.declined}
        return [time for time in self.times if time not in passed_over]


def after(owed: Sequence[Owed], batch: Batch, asked_until: int | None, oldest: int) -> list[Owed]:
    """What is owed after `batch`, from `oldest` on.

    Args:
        asked_until: The last issue time that had been asked for before. If an earlier one is not
            owed, asking for it again by hand does not make it so.
    """
    debts = {each.time: each for each in owed}
    absent, unanswered = sorted(batch.absent), set(batch.unanswered)
    for time in batch.times:
        before = debts.get(time)
        if before is None and asked_until is not None and time <= asked_until:
            continue
        if time in unanswered:
            debts[time] = before or Owed(time, [], answered=False)
        elif absent and not (before and before.answered and before.absent != absent):
            debts[time] = Owed(time, absent, answered=True)
        else:  # Everybody has it, or it has now been answered twice.
            debts.pop(time, None)
    return [debts[time] for time in sorted(debts.keys() - batch.declined) if time >= oldest]


def worth_asking(
    owed: Sequence[Owed], online: Collection[str], offline: Collection[str]
) -> list[int]:
    """The times that a farm would gain now, and none would lose. Both arguments name farms."""
    return [
        each.time
        for each in owed
        if not each.answered
        or (set(each.absent) & set(online) and set(offline) <= set(each.absent))
    ]


def spans(times: Sequence[int], step: int) -> list[tuple[int, int]]:
    """The first and last of each unbroken run of `times`. No time between is asked for again."""
    found: list[tuple[int, int]] = []
    for time in times:
        if found and time - found[-1][1] == step:
            found[-1] = (found[-1][0], time)
        else:
            found.append((time, time))
    return found

"""Sets of rows, and whether sums over them can be combined into a sum over only a few.

A set is given by its edges: increasing times at which it begins, ends, begins again and so on.
Sets are measured in time, so that fits with different steps can be compared.
"""

from collections.abc import Sequence

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers

_MOST_BRANCHES = 2000
_TINY = 1e-7


def edges_of(times: Integers, unit: int) -> Integers:
    """The set of rows that begin at the increasing `times` and last `unit` each."""
    edges, counts = np.unique(np.concatenate([times, times + unit]), return_counts=True)
    return np.asarray(edges[counts == 1])


def times_in(edges: Integers, unit: int) -> Integers:
    runs = [np.arange(first, end, unit) for first, end in edges.reshape(-1, 2)]
    return np.concatenate([np.empty(0, np.int64), *runs])


def contains(edges: Integers, times: Integers) -> Flags:
    inside: Flags = np.searchsorted(edges, times, side="right") % 2 == 1
    return inside


def patterns(members: Flags) -> tuple[Integers, Integers]:
    """The first of each distinct row of `members`, and for every row which of those it equals."""
    packed = np.ascontiguousarray(np.packbits(members, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, places


def regions(sets: Sequence[Integers], unit: int) -> tuple[Flags, Floats]:
    """The pieces that the sets cut out: (R, sets) which sets hold each, and (R,) its rows."""
    cuts = np.unique(np.concatenate(sets))
    members = np.column_stack([contains(edges, cuts[:-1]) for edges in sets])
    firsts, places = patterns(members)
    distinct = members[firsts]
    rows = np.bincount(places, np.diff(cuts) / unit, len(distinct)).astype(np.float64)
    return distinct[distinct.any(axis=1)], rows[distinct.any(axis=1)]


def smallest_difference(earlier: Sequence[Integers], new: Integers, unit: int) -> float:
    """The fewest rows by which `new` differs from one of the others, if it differs at all."""
    members, rows = regions([*earlier, new], unit)
    differences = rows @ (members[:, :-1] != members[:, -1:])
    return float(differences[differences > 0].min(initial=np.inf))


def is_combination(earlier: Sequence[Integers], new: Integers) -> bool:
    """Whether a sum over `new` follows from sums over the earlier sets."""
    if not earlier:
        return False
    members = regions([*earlier, new], 1)[0].astype(np.float64)
    return bool(np.linalg.matrix_rank(members) == np.linalg.matrix_rank(members[:, :-1]))


def isolated(earlier: Sequence[Integers], new: Integers, unit: int, least: int) -> float | None:
    """How many rows `new` lets the sets' sums isolate, if that is fewer than `least`.

    Earlier sets may already fall short among themselves, after a change of policy or members.
    That must not block all later fits, so such a set is compared with the new one alone.
    """
    if not earlier or least < 2 or any(np.array_equal(each, new) for each in earlier):
        return None
    if (difference := smallest_difference(earlier, new, unit)) < least:
        return difference
    members, rows = regions([*earlier, new], unit)
    if _fewest_found(members, rows, least) is None:
        return None
    sound: list[int] = []
    for place in reversed(range(len(earlier))):
        if _fewest_found(members[:, [*sound, place]], rows, least) is None:
            sound.append(place)
    return _fewest_found(members[:, [*sound, -1]], rows, least)


def _fewest_found(members: Flags, rows: Floats, least: int) -> float | None:
    """The rows of some combination of the sets that covers fewer than `least`, or None.

    A search by branch and bound: each region is either `allowed` to be covered, or made to vanish.
    The bound is that a combination lies within some rows only if their leverages sum to 1.
    """
    waiting = [(_basis(np.sqrt(rows)[:, None] * members), np.zeros(len(rows), dtype=np.bool_))]
    for _ in range(_MOST_BRANCHES):
        if not waiting:
            return None
        basis, allowed = waiting.pop()
        left = least - 1 - rows[allowed].sum()
        basis = _vanishing(basis, ~allowed & (rows > left))
        if _vanishing(basis, ~allowed).shape[1]:
            return float(rows[allowed].sum())
        masses = np.square(basis).sum(axis=1)
        order = np.argsort(-np.where(allowed, 0, masses / rows))
        taken = np.diff(np.minimum(np.cumsum(rows[order]), left), prepend=0) * ~allowed[order]
        if masses[allowed].sum() + taken @ (masses / rows)[order] > 1 - _TINY:
            region = np.arange(len(rows)) == order[0]
            waiting += [(_vanishing(basis, region), allowed), (basis, allowed | region)]
    return float(least - 1)  # Undecided, and so not safe.


def _basis(combinations: Floats) -> Floats:
    axes, lengths, _ = np.linalg.svd(combinations, full_matrices=False)
    return axes[:, lengths > _TINY * lengths.max(initial=0)]


def _vanishing(basis: Floats, regions: Flags) -> Floats:
    """An orthonormal basis of the combinations that are zero in these regions."""
    shares, axes = np.linalg.eigh(basis[regions].T @ basis[regions])
    kept: Floats = axes[:, shares < _TINY**2 * 100]
    return basis @ kept

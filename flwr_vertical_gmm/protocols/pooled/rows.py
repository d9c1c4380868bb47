"""The training rows from pooled tables: the reference for what is otherwise done on shares."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.disclosure.rare_rows import flattened
from flwr_vertical_gmm.protocols.gap_filling import Gaps, Standardised
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.wire import Fields


def training_rows(
    session: Session, tables: Sequence[Fields], secrets: Sequence[bytes], job: bytes
) -> Floats:
    """(I, D) from each farm's `values` and `slots`."""
    combine = np.union1d if session.fills_gaps else np.intersect1d
    slots = reduce(combine, (table["slots"] for table in tables))
    if any(len(table["slots"]) < len(slots) for table in tables):
        parts = _filled(session, tables, slots, secrets, job)
    else:
        parts = [table["values"][np.isin(table["slots"], slots)] for table in tables]
    changed = [session.holds_series and len(table["slots"]) != len(slots) > 0 for table in tables]
    return np.hstack([flattened(p) if anew else p for p, anew in zip(parts, changed, strict=True)])


def _filled(
    session: Session,
    tables: Sequence[Fields],
    slots: Integers,
    secrets: Sequence[bytes],
    job: bytes,
) -> list[Floats]:
    farms = [Standardised.of(table["values"], table["slots"], slots) for table in tables]
    has = np.stack([~each.missing for each in farms]).astype(np.float64)
    gaps = Gaps((has @ has.T).astype(np.int64), len(slots), session.widths, session.threshold, job)
    standard = np.hstack([each.values for each in farms])
    sums = np.triu(standard.T @ standard + sum(gaps.pilot_noise(secrets[k]) for k in gaps.adders()))
    pilot, parts = gaps.pilot(sums + np.triu(sums, 1).T), [table["values"] for table in tables]
    for farm in gaps.lacking:
        slopes, factor = gaps.regression(pilot, farm)
        noise = sum(
            gaps.draw_noise(secrets[k], farm, factor, own=k == farm)
            for k in (farm, *gaps.adders(farm))
        )
        parts[farm] = farms[farm].completed(parts[farm], standard @ slopes.T + noise)
    return parts

"""What messages can say of the data, in forms that do not depend on the protocol.

A protocol's reader turns a party's messages into these. The methods see nothing else. All of it is
in the units of the farms' columns, and z is a row with a leading 1.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.audit.gap_methods import FilledGaps
from flwr_vertical_gmm.audit.party_view import PartyView
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.session import Session
from flwr_vertical_gmm.protocols.steps import State
from flwr_vertical_gmm.wire import Fields


class Reading(NamedTuple):
    """What a payload seems to say that some rows and columns hold."""

    rows: slice | Flags
    columns: slice | Integers
    values: Floats


class RowProducts(NamedTuple):
    """`values = data[:, columns] @ matrix`."""

    columns: Integers
    matrix: Floats
    values: Floats


class ColumnProducts(NamedTuple):
    """`values = matrix @ data[rows, columns]`."""

    rows: slice
    columns: Integers
    matrix: Floats
    values: Floats


class MaskedColumns(NamedTuple):
    """`values[j] = weights[j, :, None] * data[rows, columns] + basis @ anything`."""

    rows: slice
    columns: Integers
    basis: Floats
    weights: Floats
    values: Floats


class Quadratics(NamedTuple):
    """`values[i, e] = z_i' forms[e] z_i`, give or take `noise`. An illegible value is NaN."""

    forms: Floats
    values: Floats
    noise: float


class Moments(NamedTuple):
    """`sums[j] = sum_i weights[j, i] z_i z_i'`. It may have only its first row."""

    weights: Floats
    sums: Floats


class Spectra(NamedTuple):
    """One round's sums of scaled rows, with their ridge, beside the final ones without it.

    Attributes:
        counts: (J,) in that round.
        eigenvalues: (J, D + 1) what seem to be those of its sums.
        final: (J, D + 1, D + 1).
        ridges: (D,) for each row that a component has.
    """

    counts: Floats
    eigenvalues: Floats
    final: Floats
    ridges: Floats


class MessageReader:
    """One party's messages of a fit. A protocol's reader overrides the kinds that it has.

    Args:
        scaling: How the nodes scale their columns. A party that does not hold it is told, since
            data in other units is still the data.

    Attributes:
        MOST_ROWS: How many rows an audit takes by default, to keep its transcript modest.
        WATCHED: The states that it needs of a node's memory.
    """

    MOST_ROWS: ClassVar[int] = 25_000
    WATCHED: ClassVar[tuple[type[State], ...]] = ()

    def __init__(
        self, party_view: PartyView, session: Session, rows: int, scaling: Scaling
    ) -> None:
        self.party_view, self.session, self.rows, self.scaling = party_view, session, rows, scaling

    @staticmethod
    def abridged(step_name: str, request: Fields, reply: Fields) -> tuple[Fields, Fields]:
        """What the transcript must keep of a request and of its reply's fields."""
        return request, reply

    @property
    def to_scaled(self) -> Floats:
        """The matrix that takes z from the farms' units to the scaled ones."""
        centres, scales = self.scaling
        matrix = np.diag(np.append(1.0, 1 / scales))
        matrix[1:, 0] = -centres / scales
        return matrix

    def readings(self) -> Iterator[Reading]:
        return iter(())

    def row_products(self) -> Iterator[RowProducts]:
        return iter(())

    def column_products(self) -> Iterator[ColumnProducts]:
        return iter(())

    def masked_columns(self) -> Iterator[MaskedColumns]:
        return iter(())

    def log_odds(self) -> Iterator[Quadratics]:
        return iter(())

    def moments(self) -> Iterator[Moments]:
        return iter(())

    def starts(self) -> Iterator[Moments]:
        """Each start's partition, and its sums of scaled rows under a rotation for each part."""
        return iter(())

    def spectra(self) -> Iterator[Spectra]:
        return iter(())

    def filling(self) -> FilledGaps | None:
        return None

    def partitions(self) -> Iterator[Integers]:
        """(I,) the part that each row is in, for each start that the party knows."""
        return iter(())

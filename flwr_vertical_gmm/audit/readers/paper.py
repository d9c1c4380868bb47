"""The paper's messages. Every farm holds Q and the parameters, and the strategy holds neither."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import helmert

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.audit.evidence import (
    ColumnProducts,
    MaskedColumns,
    MessageReader,
    Moments,
    Quadratics,
    RowProducts,
)
from flwr_vertical_gmm.audit.solving import LEAST_PROBABILITY
from flwr_vertical_gmm.mixture.moments import quadratic_forms
from flwr_vertical_gmm.protocols.paper.scalar_product import BlockOfU, u_blocks
from flwr_vertical_gmm.protocols.paper.setup import Public

# Each U gives half as many equations as there are rows. Two would leave none to spare.
_SCALAR_PRODUCTS = 3
_ODDS_NOISE = 1e-9


class PaperReader(MessageReader):
    MOST_ROWS = 1000
    WATCHED = (Public,)

    def row_products(self) -> Iterator[RowProducts]:
        """One C message from each farm."""
        for step, public in islice(self._steps("send_s"), 1):
            precisions = np.linalg.inv(public.mixture.covariances)
            for node, receiver, fields in self.party_view.letters(step):
                columns = self.session.columns(node)
                centres, scales = (each[columns] for each in self.scaling)
                blocks = precisions[:, columns[:, None], self.session.columns(receiver)]
                matrix = np.hstack(list(blocks)) / scales[:, None]
                yield RowProducts(columns, matrix, np.hstack(fields["C"]) + centres @ matrix)

    def column_products(self) -> Iterator[ColumnProducts]:
        """`s_n2 = U' y`, from the farms that answer this one's requests."""
        for step, public in islice(self._steps("unmask"), _SCALAR_PRODUCTS):
            rows, part, u = self._first_block(public)
            for node, _, fields in self.party_view.letters(step):
                values = self._unscaled(node, fields["s_n2"][part], u.sum(axis=0))
                yield ColumnProducts(rows, self.session.columns(node), u.T, values)

    def masked_columns(self) -> Iterator[MaskedColumns]:
        """`s_m = U R + Q y`, from the farms that send this one their requests."""
        for step, public in islice(self._steps("reply"), _SCALAR_PRODUCTS):
            rows, _, u = self._first_block(public)
            weights = np.asarray(public.q)[rows].T
            for node, _, fields in self.party_view.letters(step):
                each = np.stack(np.split(fields["s_m"][rows], len(weights), axis=1))
                values = self._unscaled(node, each, weights)
                yield MaskedColumns(rows, self.session.columns(node), u, weights, values)

    def log_odds(self) -> Iterator[Quadratics]:
        """Only what the paper declares public: Q and the parameters."""
        for _, public in self._steps("weigh"):
            if (q := public.q) is not None and q.shape[1] > 1:
                forms = quadratic_forms(self.scaling.undo(public.mixture))
                logs = np.log(np.where(q > LEAST_PROBABILITY, q, np.nan))
                contrasts = helmert(len(forms))
                yield Quadratics(np.tensordot(contrasts, forms, 1), logs @ contrasts.T, _ODDS_NOISE)

    def moments(self) -> Iterator[Moments]:
        for _, public in self._steps("unmask", later=1):
            weights = np.asarray(public.q).T
            mixture = self.scaling.undo(public.mixture)
            means = np.insert(mixture.means, 0, 1.0, axis=1)
            spreads = np.pad(mixture.covariances, ((0, 0), (1, 0), (1, 0)))
            each_row = spreads + means[:, :, None] * means[:, None]
            yield Moments(weights, weights.sum(axis=1)[:, None, None] * each_row)

    def _steps(self, step_name: str, later: int = 0) -> Iterator[tuple[int, Public]]:
        """Those over all rows, if the party has a node, with what that held `later` steps on."""
        for step in self.party_view.steps(step_name):
            public = self.party_view.state(Public, step + later)
            if public and public.plan and public.plan.rows == self.rows:
                yield step, public

    def _first_block(self, public: Public) -> BlockOfU:
        """The other blocks of U would fall in the same way."""
        return next(u_blocks(public.u_seed, self.rows))

    def _unscaled(self, node: int, values: Floats, of_ones: Floats) -> Floats:
        """A linear map's values for the farm's own units, given its values for a column of ones."""
        centres, scales = (each[self.session.columns(node)] for each in self.scaling)
        return values * scales + of_ones[..., None] * centres


READER = PaperReader

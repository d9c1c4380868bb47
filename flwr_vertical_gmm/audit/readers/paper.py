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
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.moments import quadratic_forms
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.paper.scalar_product import Block, u_blocks
from flwr_vertical_gmm.protocols.session import Pass

# Each U gives half as many equations as there are rows. Two would leave none to spare.
_SCALAR_PRODUCTS = 3
_ODDS_NOISE = 1e-9


class PaperReader(MessageReader):
    MOST_ROWS = 1000
    WATCHED = (
        state_keys.PLAN,
        state_keys.RESPONSIBILITIES,
        state_keys.U_SEED,
        *state_keys.PARAMETERS,
    )

    def row_products(self) -> Iterator[RowProducts]:
        """One C message from each farm."""
        for step in islice(self._steps("send_s"), 1):
            precisions = np.linalg.inv(self._scaled_mixture(step).covariances)
            for farm, receiver, fields in self.party_view.letters(step):
                columns = self.session.columns(farm)
                centres, scales = (each[columns] for each in self.scaling)
                blocks = precisions[:, columns, self.session.columns(receiver)]
                matrix = np.hstack(list(blocks)) / scales[:, None]
                yield RowProducts(columns, matrix, np.hstack(fields["C"]) + centres @ matrix)

    def column_products(self) -> Iterator[ColumnProducts]:
        """`s_n2 = U' y`, from the farms that answer this one's requests."""
        for step in islice(self._steps("unmask"), _SCALAR_PRODUCTS):
            rows, part, u = self._first_block(step)
            for farm, _, fields in self.party_view.letters(step):
                values = self._unscaled(farm, fields["s_n2"][part], u.sum(axis=0))
                yield ColumnProducts(rows, self.session.columns(farm), u.T, values)

    def masked_columns(self) -> Iterator[MaskedColumns]:
        """`s_m = U R + Q y`, from the farms that send this one their requests."""
        for step in islice(self._steps("reply"), _SCALAR_PRODUCTS):
            rows, _, u = self._first_block(step)
            weights = self.party_view.secret(state_keys.RESPONSIBILITIES, step)[rows].T
            for farm, _, fields in self.party_view.letters(step):
                each = np.stack(np.split(fields["s_m"][rows], len(weights), axis=1))
                values = self._unscaled(farm, each, weights)
                yield MaskedColumns(rows, self.session.columns(farm), u, weights, values)

    def log_odds(self) -> Iterator[Quadratics]:
        """Only what the paper declares public: Q and the parameters."""
        for step in self._steps("weigh"):
            if (q := self.party_view.secret(state_keys.RESPONSIBILITIES, step)).shape[1] > 1:
                forms = quadratic_forms(self.scaling.undo(self._scaled_mixture(step)))
                logs = np.log(np.where(q > LEAST_PROBABILITY, q, np.nan))
                contrasts = helmert(len(forms))
                yield Quadratics(np.tensordot(contrasts, forms, 1), logs @ contrasts.T, _ODDS_NOISE)

    def moments(self) -> Iterator[Moments]:
        for step in self._steps("unmask"):
            weights = self.party_view.secret(state_keys.RESPONSIBILITIES, step).T
            mixture = self.scaling.undo(self._scaled_mixture(step + 1))
            means = np.insert(mixture.means, 0, 1.0, axis=1)
            spreads = np.pad(mixture.covariances, ((0, 0), (1, 0), (1, 0)))
            each_row = spreads + means[:, :, None] * means[:, None]
            yield Moments(weights, weights.sum(axis=1)[:, None, None] * each_row)

    def _steps(self, step_name: str) -> Iterator[int]:
        """Those over all rows, if the party has a node."""
        for step in self.party_view.steps(step_name):
            if (plan := self.party_view.secret(state_keys.PLAN, step)) and Pass(
                *plan
            ).rows == self.rows:
                yield step

    def _scaled_mixture(self, step: int) -> Mixture:
        keys = state_keys.PARAMETERS
        return Mixture(*(self.party_view.secret(key, step) for key in keys))

    def _first_block(self, step: int) -> Block:
        """The other blocks of U would fall in the same way."""
        return next(u_blocks(self.party_view.secret(state_keys.U_SEED, step), self.rows))

    def _unscaled(self, farm: int, values: Floats, of_ones: Floats) -> Floats:
        """A linear map's values for the farm's own units, given its values for a column of ones."""
        centres, scales = (each[self.session.columns(farm)] for each in self.scaling)
        return values * scales + of_ones[..., None] * centres


READER = PaperReader

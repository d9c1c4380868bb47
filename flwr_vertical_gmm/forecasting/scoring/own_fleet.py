"""What an owner could do without joining: pool its own farms, with no protocol and no noise.

The mixture is fitted anew on these farms' rows, and takes only its number of components from the
joint model. So joining gets no credit for what the owner could have learned from its own records.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.farm_columns import Answer, Table
from flwr_vertical_gmm.forecasting.forecast import Block
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.layouts import views_at
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.settings import ModelSettings

# Pulls the correlations of farms that have few rows in common towards zero.
_SHRINKING_ROWS = 1000
_LEAST_EIGENVALUE = 0.02


class OwnFleet:
    """One mixture over some farms of one fit. A farm that has no training rows is left out.

    Attributes:
        names: The farms that are in it.
    """

    def __init__(self, farms: Sequence[tuple[Forecaster, FarmModel]]) -> None:
        farms = sorted(farms, key=lambda farm: farm[1].name)
        tables = {model.name: forecaster.fitted_table(model) for forecaster, model in farms}
        tables = {name: table for name, table in tables.items() if len(table.slots)}
        self.names = list(tables)
        self._farms = [farm for farm in farms if farm[1].name in tables]
        self._parts = tuple(Part(name, t.values.shape[1], t.views) for name, t in tables.items())
        self._current: dict[bytes, Floats] = {}
        if tables:
            components = len(farms[0][1].mixture.weights)
            self._mixture = _fitted(_side_by_side(list(tables.values())), components)

    def sisters_of(self, farm: str) -> list[str]:
        return [name for name in self.names if name != farm and farm in self.names]

    def blocks(self, forecaster: Forecaster, model: FarmModel, times: Integers) -> list[Block]:
        """One farm's forecasts. As in the joint one, a farm with no current values is left out."""
        model = replace(model, mixture=self._mixture, parts=self._parts, membership=None)
        if (key := times.tobytes()) not in self._current:  # Sisters mostly share their times.
            self._current = {
                key: np.hstack([each.current(own, times) for each, own in self._farms])
            }
        current, views, answers = self._current[key], views_at(model.layout, times), []
        for view in np.unique(views).tolist():
            rows = np.flatnonzero(views == view)
            given = {name: list(model.view(name, view).given) for name in self.names}
            gaps = [np.isnan(current[:, each][rows]).any(axis=1) for each in given.values()]
            patterns, which = np.unique(np.transpose(gaps), axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                missing = tuple(name for name, lacks in zip(given, pattern, strict=True) if lacks)
                if known := [k for name in given if name not in missing for k in given[name]]:
                    here, own = rows[which == number], model.view(model.name, view)
                    targets = own.targets + own.given[: (level := model.name in missing)]
                    found = model.mixture.condition(known, current[here][:, known], targets)
                    answer = Answer(times[here], view, missing, found)
                    answers.append(answer.with_level_apart() if level else answer)
        return forecaster.joint_blocks(model, answers)


def _side_by_side(tables: Sequence[Table]) -> Floats:
    """Every row that any farm has, so that a sister's gap or late start costs the others nothing.

    As in the protocols, a gap gets a draw: a regression on the row's other values, plus noise as
    large as that regression's error.
    """
    slots = reduce(np.union1d, (table.slots for table in tables))
    blocks = [np.full((len(slots), table.values.shape[1]), np.nan) for table in tables]
    for block, table in zip(blocks, tables, strict=True):
        block[np.searchsorted(slots, table.slots)] = table.values
    rows = np.hstack(blocks)
    if (known := ~np.isnan(rows)).all():
        return rows
    centres, scales = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0) + 1e-9
    standard = np.where(known, (rows - centres) / scales, 0.0)
    farm = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    counts = known.T.astype(np.float64) @ known + _SHRINKING_ROWS * (farm != farm[:, None])
    variances, axes = np.linalg.eigh(standard.T @ standard / counts)
    precision = (axes / np.maximum(variances, _LEAST_EIGENVALUE)) @ axes.T
    generator = np.random.default_rng(0)
    patterns, which = np.unique(~known, axis=0, return_inverse=True)
    for number, gap in enumerate(patterns):
        here, spread = np.flatnonzero(which == number), np.linalg.inv(precision[np.ix_(gap, gap)])
        noise = generator.standard_normal((len(here), len(spread))) @ np.linalg.cholesky(spread).T
        draws = noise - standard[here] @ precision[:, gap] @ spread
        rows[np.ix_(here, gap)] = centres[gap] + scales[gap] * draws
    return rows


def _fitted(rows: Floats, components: int) -> Mixture:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    fitted = GaussianMixture(
        min(components, len(rows)), reg_covar=ModelSettings.reg_covar, random_state=0
    )
    with warnings.catch_warnings():
        # A farm that never produced has fewer distinct rows than components.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted.fit(rows)
    return Mixture(fitted.weights_, fitted.means_, fitted.covariances_)

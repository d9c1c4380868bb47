"""A node's limits during a forecast: which times it answers for, and how often."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.disclosure.equations import DAY, kind_of
from flwr_vertical_gmm.disclosure.history import OR_ASK
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.node.fit_limits import row_digests
from flwr_vertical_gmm.federation.node.resources import Resources
from flwr_vertical_gmm.protocols.base import ForecastLimits
from flwr_vertical_gmm.settings.layout import iso


class NodeForecastLimits(ForecastLimits):
    def __init__(self, own: Resources, memory: MutableMapping[str, Any]) -> None:
        self._own, self._memory = own, memory

    def check(self, times: Integers, noise: float) -> None:
        policy, model = self._own.policy, self._own.models.current
        policy.check_forecasts(model, kind_of(str(model.local.get("stage", "")), model.layout))
        earliest = model.layout.end_time - policy.backfill_days * DAY
        if len(times) and times[0] < earliest:
            raise RefusalError(
                f"The issue time {iso(times[0])} lies in the model's training period, and its "
                f"limit backfill_days allows none before {iso(int(earliest))}. Start there, "
                f"{OR_ASK}."
            )
        first = self._own.books.answers.noise_of(model.fingerprint, noise)
        if policy.max_answers and noise != first:
            raise RefusalError(
                f"The forecast noise is {noise!r}, and this model's is fixed at {first!r} by its "
                f"limit max_answers. Use that, fit again, {OR_ASK}."
            )

    def revisions(self, times: Integers, values: Floats) -> Integers:
        # Rounded, since a batch of another length may give other last digits.
        readings = self._memory["readings"] = row_digests(np.rint(np.ldexp(values, 20)))
        revisions = self._memory["revisions"] = self._own.books.answers.revisions(times, readings)
        return revisions

    def declined(self, times: Integers, questions: Integers) -> Flags:
        rows = np.column_stack(
            [times, questions, self._memory["readings"], self._memory["revisions"]]
        )
        return self._own.books.answers.record(rows, self._own.policy.max_answers)

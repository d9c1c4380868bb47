"""The centralised method's messages: each farm uploads its columns."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from flwr_vertical_gmm.audit.evidence import Reader, Reading


class PooledReader(Reader):
    def readings(self) -> Iterator[Reading]:
        if not self.sight.party.strategy:
            return
        replies = self.sight.replies(self.sight.steps("upload")[0])
        common = reduce(np.intersect1d, (replies[farm]["slots"] for farm in self.session.farms))
        for farm in self.session.farms:
            values = replies[farm]["values"][np.isin(replies[farm]["slots"], common)]
            yield Reading(slice(None), self.session.columns(farm), values)


READER = PooledReader

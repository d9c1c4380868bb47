"""The centralised method's messages: each farm uploads its columns."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from flwr_vertical_gmm.audit.evidence import MessageReader, Reading


class PooledReader(MessageReader):
    def readings(self) -> Iterator[Reading]:
        if not self.party_view.party.strategy:
            return
        replies = self.party_view.replies(self.party_view.steps("upload")[0])
        combine = np.union1d if self.session.fills_gaps else np.intersect1d
        slots = reduce(combine, (replies[farm]["slots"] for farm in self.session.farms))
        for farm in self.session.farms:
            own = replies[farm]["slots"]
            values = replies[farm]["values"][np.isin(own, slots)]
            yield Reading(np.isin(slots, own), self.session.columns(farm), values)


READER = PooledReader

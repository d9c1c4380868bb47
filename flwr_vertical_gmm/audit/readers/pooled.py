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
        tables = self.session.by_farm(replies, "tables")
        combine = np.union1d if self.session.fills_gaps else np.intersect1d
        slots = reduce(combine, (table["slots"] for table in tables))
        for farm, table in zip(self.session.farms, tables, strict=True):
            values = table["values"][np.isin(table["slots"], slots)]
            yield Reading(np.isin(slots, table["slots"]), farm.columns, values)


READER = PooledReader

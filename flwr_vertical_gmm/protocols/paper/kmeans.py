"""The start, which the paper leaves open: k-means, as a sum of the farms' squared distances."""

import numpy as np

from flwr_vertical_gmm.mixture.moments import EMPTY_COUNT, nearness_forms, one_hot
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.paper.setup import SetUp
from flwr_vertical_gmm.wire import Fields, checked


class KMeans(SetUp):
    def centres(self, fields: Fields) -> Fields:
        """Equation 6 with a hard Q. No other farm needs these columns of the centres."""
        self.begin(fields)
        if not self.is_farm:
            return {}
        q = self.responsibilities(fields)
        centres = q.T @ self.y / (q.sum(axis=0) + EMPTY_COUNT)[:, None]
        return {"counts": q.sum(axis=0), "ticket": self.ticket({"centres": centres})}

    def distances(self, fields: Fields) -> Fields:
        """Send every farm this one's part of each row's nearness to each centre."""
        plan = self.begin(fields)
        if self.is_farm:
            centres = self.redeem(fields["ticket"]).get("centres")
            forms = nearness_forms(checked(centres, (plan.components, self.y.shape[1])))
            self.broadcast(self.session.farms, {"nearness": forms[:, 0] + self.y @ forms[:, 1:].T})
        return {}

    def assign(self, fields: Fields) -> Fields:
        if self.is_farm:
            nearness = np.zeros((self.plan.rows, self.plan.components))
            for farm in self.session.farms:
                nearness += checked(self.heard_from(farm)["nearness"], nearness.shape)
            self.memory[state_keys.RESPONSIBILITIES] = one_hot(
                nearness.argmax(axis=1), self.plan.components
            )
        return {}

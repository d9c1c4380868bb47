"""The private E-step: equations 2, 4 and 5. Arrays run over components, rows and columns."""

import numpy as np

from flwr_vertical_gmm.mixture.softmax import softmax
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.paper.setup import SetUp
from flwr_vertical_gmm.wire import Fields, checked


class EStep(SetUp):
    def send_c(self, fields: Fields) -> Fields:
        """5d and 5e. Farm n gets the entries of C that belong to its own columns (n, v)."""
        self.begin(fields)
        if not self.is_farm:
            return {}
        mixture = (
            self.scaling.apply_to(self.context.model().mixture) if fields["warm"] else self.mixture
        )
        own, y = self.session.columns(self.context.index), self.y
        whiteners, log_peaks = mixture.whitened()
        phi = whiteners[:, :, own].mT @ whiteners
        for farm in self.session.farms:
            if farm != self.context.index:
                self.context.send(farm, {"C": y @ phi[:, :, self.session.columns(farm)]})
        h = mixture.means[:, None] @ phi.mT
        self.remember("own", {"phi": phi[:, :, own], "mu": mixture.means[:, own], "H": h})
        self.memory["log peaks"] = (log_peaks - np.log(self.scaling.scales).sum()).tolist()
        return {}

    def send_s(self, fields: Fields) -> Fields:
        """5c and 5b. With S goes this farm's part of the second sum in 5a, `mu . D`."""
        if not self.is_farm:
            return {}
        y, own = self.y, self.remembered("own")
        d = y @ own["phi"] - own["H"]
        for farm in self.session.farms:
            if farm != self.context.index:
                d += checked(self.context.inbox[farm]["C"], d.shape)
        s, mu_d = np.einsum("iv,jiv->ji", y, d), (d @ own["mu"][:, :, None])[:, :, 0]
        self.broadcast(self.session.farms, {"S": s, "mu_D": mu_d})
        return {}

    def weigh(self, fields: Fields) -> Fields:
        """5a, 4 and 2: every farm arrives at the same Q."""
        if not self.is_farm:
            return {}
        g = np.zeros((self.plan.components, self.plan.rows))
        for mail in map(self.heard_from, self.session.farms):
            g += checked(mail["S"], g.shape) - checked(mail["mu_D"], g.shape)
        self.memory[state_keys.RESPONSIBILITIES], log_densities = softmax(
            np.array(self.memory["log peaks"]) - g.T / 2
        )
        return {"log_likelihood": log_densities.mean()}

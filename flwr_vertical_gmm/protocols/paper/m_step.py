"""The private M-step: equations 3 and 6 to 8, with the new mean in the covariance."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.protocols import state_keys
from flwr_vertical_gmm.protocols.paper import scalar_product
from flwr_vertical_gmm.protocols.paper.setup import SetUp
from flwr_vertical_gmm.secure.randomness import derive, new_key
from flwr_vertical_gmm.wire import Fields, checked


class MStep(SetUp):
    def request(self, fields: Fields) -> Fields:
        """Steps 1 and 2 of the scalar product. Column `j * T + t` of `s_m` masks `X_jmt`."""
        plan = self.begin(fields)
        if not self.is_farm:
            return {}
        q = self.responsibilities(fields)
        self.memory[state_keys.U_SEED] = seed = derive(
            self.memory[state_keys.GROUP_SECRET], "U", self.context.step
        )
        self.memory["R key"] = new_key()
        if partners := self._partners(self.context.index):
            x = (q[:, :, None] * self.y[:, None]).reshape(plan.rows, -1)
            s_m = scalar_product.mask(seed, x, self._r())
            for farm in partners:
                self.context.send(farm, {"U_seed": seed, "s_m": s_m})
        return {}

    def reply(self, fields: Fields) -> Fields:
        """Step 3."""
        askers = [farm for farm in self.session.farms if self.context.index in self._partners(farm)]
        if askers:
            rows, components = self.plan.rows, self.plan.components
            requests = [
                checked(self.context.inbox[farm]["s_m"], (rows, components * self.width_of(farm)))
                for farm in askers
            ]
            each_s_n1, s_n2 = scalar_product.answer(
                self.memory[state_keys.U_SEED], requests, self.y
            )
            for farm, s_n1 in zip(askers, each_s_n1, strict=True):
                self.context.send(farm, {"s_n1": s_n1, "s_n2": s_n2})
        return {}

    def unmask(self, fields: Fields) -> Fields:
        """Step 4, with 3a, 6 and 7a. Every node gets this farm's part of the parameters."""
        if not self.is_farm:
            return {}
        q, (rows, width), r = self.memory[state_keys.RESPONSIBILITIES], self.y.shape, self._r()
        products = []
        for farm in self._partners(self.context.index):
            mail, theirs = self.context.inbox[farm], self.width_of(farm)
            s_n1 = checked(mail["s_n1"], (r.shape[1], theirs))
            s_n2 = checked(mail["s_n2"], (rows // 2, theirs))
            products.append(scalar_product.unmask(s_n1, s_n2, r).reshape(-1, width, theirs))
        own = moments.estimate(self.y, q, reg_covar=0.0)
        part = {
            "counts": q.sum(axis=0),
            "means": own.means,
            "covariances": (own.covariances + own.covariances.mT) / 2,
            "products": products,
        }
        self.broadcast(self.session.everyone, part)
        return {"counts": part["counts"], "ticket": self.ticket(part)}

    def recall(self, fields: Fields) -> Fields:
        """Send this farm's part of an earlier estimate again."""
        self.begin(fields)
        if self.is_farm:
            self.broadcast(self.session.everyone, self.redeem(fields["ticket"]))
        return {}

    def assemble(self, fields: Fields) -> Fields:
        """7b. It takes no sum whose order could vary, so all nodes agree to the last bit."""
        session, components = self.session, self.plan.components
        parts = {farm: self.heard_from(farm) for farm in session.farms}
        counts = checked(parts[session.farms[0]].get("counts"), (components,)) + moments.EMPTY_COUNT
        means = np.hstack(
            [checked(parts[farm]["means"], (components, self.width_of(farm))) for farm in parts]
        )
        covariances = np.empty((components, session.width, session.width))
        for farm, part in parts.items():
            own, shape = session.columns(farm), (components, self.width_of(farm))
            covariances[:, own, own] = checked(part["covariances"], (*shape, shape[1]))
            for partner, products in zip(self._partners(farm), part["products"], strict=True):
                theirs = session.columns(partner)
                block = checked(products, (*shape, self.width_of(partner))) / counts[:, None, None]
                block -= means[:, own, None] * means[:, None, theirs]
                covariances[:, own, theirs], covariances[:, theirs, own] = block, block.mT
        covariances += np.diag(session.settings.model.reg_covar / np.square(self.scaling.scales))
        self.memory.update(vars(Mixture(counts / np.cumsum(counts)[-1], means, covariances)))
        return {}

    def release(self, fields: Fields) -> Fields:
        self.context.keep(self.scaling.undo(self.mixture))
        return {}

    def _partners(self, farm: int) -> list[int]:
        return scalar_product.partners(self.session.farms, farm)

    def _r(self) -> Floats:
        """R is as large as its component's Q, or its rounding would swamp an empty component."""
        sizes = np.repeat(
            self.memory[state_keys.RESPONSIBILITIES].max(axis=0), self.width_of(self.context.index)
        )
        return scalar_product.random_vectors(self.memory["R key"], self.plan.rows, sizes)

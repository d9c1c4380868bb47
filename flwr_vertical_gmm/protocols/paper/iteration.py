"""The paper's k-means, M-step and E-step. Arrays run over components, rows and columns."""

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.disclosure import blur
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.mixture.gaussian import Mixture, softmax
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.paper import scalar_product
from flwr_vertical_gmm.protocols.paper.setup import Peer, Public, TrainingRows
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.protocols.steps import Node, step
from flwr_vertical_gmm.secure.randomness import derive, new_key
from flwr_vertical_gmm.wire import Fields, checked, wrong_shape


class _HalfStep(Peer[Training]):
    """Its first message names the pass, and its later ones keep to that."""

    def __init__(self, node: Node[Training]) -> None:
        super().__init__(node)
        self.rows, self.public = TrainingRows(node.memory), Public(node.memory)
        self.others = [each for each in self.session.owners if each != node.index]

    def begin(self) -> None:
        """Take the pass, and as Q the starting partition if the message begins a start."""
        self.public.plan = self.session.pass_in(self.node.asked)
        labels = start.labels_in(self.node.asked, self.session, self.rows.start_key)
        if labels is not None:
            self.public.q = moments.one_hot(labels, self.plan.components)

    @property
    def plan(self) -> Pass:
        if (plan := self.public.plan) is None:
            raise wrong_shape()
        return plan

    @property
    def y(self) -> Floats:
        """(I, T) this node's scaled columns, in the rows of the pass."""
        return self.rows.y[self.plan.first : self.plan.last]

    @property
    def q(self) -> Floats:
        return checked(self.public.q, (self.plan.rows, self.plan.components))

    @property
    def tickets(self) -> start.Tickets:
        return start.Tickets(self.owner.key("paper ticket"), self.rows.digest)

    def partners(self, node: int) -> list[int]:
        return scalar_product.partners(self.session.owners, node)


class Centres(_HalfStep):
    """The paper leaves the start open. Here it is k-means, on the sum of the squared distances."""

    @step
    def centres(self) -> Fields:
        """Equation 6 with a hard Q. No other node needs these columns of the centres."""
        self.begin()
        if not self.node.farms:
            return {}
        counts = self.q.sum(axis=0)
        centres = self.q.T @ self.y / (counts + moments.EMPTY_COUNT)[:, None]
        return {"counts": counts, "ticket": self.tickets.issue({"centres": centres})}


class Assignment(_HalfStep):
    @step
    def distances(self) -> None:
        """Send every owner this one's part of each row's nearness to each centre."""
        self.begin()
        if self.node.farms:
            centres = self.tickets.redeem(self.node.asked["ticket"]).get("centres")
            forms = moments.nearness_forms(
                checked(centres, (self.plan.components, self.y.shape[1]))
            )
            self.broadcast(self.others, {"nearness": forms[:, 0] + self.y @ forms[:, 1:].T})

    @step
    def assign(self) -> None:
        if self.node.farms:
            nearness = np.zeros((self.plan.rows, self.plan.components))
            for node in self.session.owners:
                nearness += checked(self.heard_from(node)["nearness"], nearness.shape)
            self.public.q = moments.one_hot(nearness.argmax(axis=1), self.plan.components)


class MStep(_HalfStep):
    """Equations 3 and 6 to 8, with the new mean in the covariance."""

    r_key: bytes

    @step
    def request(self) -> None:
        """Steps 1 and 2 of the scalar product. Column `j * T + t` of `s_m` masks `X_jmt`."""
        self.begin()
        if not self.node.farms:
            return
        self.public.u_seed = seed = derive(self.rows.group_secret, "U", self.node.step)
        self.r_key = new_key()
        if partners := self.partners(self.node.index):
            x = (self.q[:, :, None] * self.y[:, None]).reshape(self.plan.rows, -1)
            s_m = scalar_product.mask(seed, x, self._r())
            for node in partners:
                self.node.send(node, {"U_seed": seed, "s_m": s_m})

    @step
    def reply(self) -> None:
        """Step 3."""
        if askers := [node for node in self.others if self.node.index in self.partners(node)]:
            rows, components = self.plan.rows, self.plan.components
            requests = [
                checked(self.node.received(node)["s_m"], (rows, components * self.width_of(node)))
                for node in askers
            ]
            each_s_n1, s_n2 = scalar_product.answer(self.public.u_seed, requests, self.y)
            for node, s_n1 in zip(askers, each_s_n1, strict=True):
                self.node.send(node, {"s_n1": s_n1, "s_n2": s_n2})

    @step
    def unmask(self) -> Fields:
        """Step 4, with 3a, 6 and 7a. Every node gets this one's part of the parameters."""
        if not self.node.farms:
            return {}
        (rows, width), r, products = self.y.shape, self._r(), []
        for node in self.partners(self.node.index):
            mail, theirs = self.node.received(node), self.width_of(node)
            s_n1 = checked(mail["s_n1"], (r.shape[1], theirs))
            s_n2 = checked(mail["s_n2"], (rows // 2, theirs))
            products.append(scalar_product.unmask(s_n1, s_n2, r).reshape(-1, width, theirs))
        own = moments.estimate(self.y, self.q, reg_covar=0.0)
        part = {
            "counts": self.q.sum(axis=0),
            "means": own.means,
            "covariances": (own.covariances + own.covariances.mT) / 2,
            "products": products,
        }
        self.broadcast(self.session.everyone, part)
        return {"counts": part["counts"], "ticket": self.tickets.issue(part)}

    def _r(self) -> Floats:
        """R is as large as its component's Q, or its rounding would swamp an empty component."""
        sizes = np.repeat(self.q.max(axis=0), self.width_of(self.node.index))
        return scalar_product.random_vectors(self.r_key, self.plan.rows, sizes)


class Recall(_HalfStep):
    @step
    def recall(self) -> None:
        """Send this node's part of an earlier estimate again."""
        self.begin()
        if self.node.farms:
            self.broadcast(self.session.everyone, self.tickets.redeem(self.node.asked["ticket"]))


class Assembly(_HalfStep):
    @step
    def assemble(self) -> None:
        """7b. It takes no sum whose order could vary, so all nodes agree to the last bit."""
        session, count = self.session, self.plan.components
        parts = {node: self.heard_from(node) for node in session.owners}
        counts = checked(parts[session.owners[0]].get("counts"), (count,)) + moments.EMPTY_COUNT
        means = np.empty((count, session.width))
        for node, part in parts.items():
            means[:, session.columns(node)] = checked(part["means"], (count, self.width_of(node)))
        covariances = np.empty((count, session.width, session.width))
        for node, part in parts.items():
            own, shape = session.columns(node), (count, self.width_of(node))
            covariances[:, own[:, None], own] = checked(part["covariances"], (*shape, len(own)))
            for partner, products in zip(self.partners(node), part["products"], strict=True):
                theirs = session.columns(partner)
                block = checked(products, (*shape, len(theirs))) / counts[:, None, None]
                block -= means[:, own, None] * means[:, None, theirs]
                covariances[:, own[:, None], theirs] = block
                covariances[:, theirs[:, None], own] = block.mT
        covariances += np.diag(
            session.settings.model.reg_covar / np.square(self.rows.scaling.scales)
        )
        self.public.mixture = Mixture(counts / np.cumsum(counts)[-1], means, covariances)


class EStep(_HalfStep):
    """Equations 2, 4 and 5. The state is this node's own columns of each quantity."""

    phi: Floats
    mu: Floats
    h: Floats
    log_peaks: Floats

    @step
    def send_c(self) -> None:
        """5d and 5e. Node n gets the entries of C that belong to its own columns (n, v)."""
        self.begin()
        if not self.node.farms:
            return
        scaling, own = self.rows.scaling, self.session.columns(self.node.index)
        if self.node.asked["warm"]:
            mixture = scaling.apply_to(blur.put_on(self.owner.model.mixture, self.rows.blurs))
        else:
            mixture = self.public.mixture
        whiteners, log_peaks = mixture.whitened()
        phi = whiteners[:, :, own].mT @ whiteners
        for node in self.others:
            self.node.send(node, {"C": self.y @ phi[:, :, self.session.columns(node)]})
        self.phi, self.mu = phi[:, :, own], mixture.means[:, own]
        self.h = mixture.means[:, None] @ phi.mT
        self.log_peaks = log_peaks - np.log(scaling.scales).sum()

    @step
    def send_s(self) -> None:
        """5c and 5b. With S goes this node's part of the second sum in 5a, `mu . D`."""
        if self.node.farms:
            d = self.y @ self.phi - self.h
            for node in self.others:
                d += checked(self.node.received(node)["C"], d.shape)
            s, mu_d = np.einsum("iv,jiv->ji", self.y, d), (d @ self.mu[:, :, None])[:, :, 0]
            self.broadcast(self.others, {"S": s, "mu_D": mu_d})

    @step
    def weigh(self) -> Fields:
        """5a, 4 and 2: every owner arrives at the same Q."""
        if not self.node.farms:
            return {}
        g = np.zeros((self.plan.components, self.plan.rows))
        for mail in map(self.heard_from, self.session.owners):
            g += checked(mail["S"], g.shape) - checked(mail["mu_D"], g.shape)
        self.public.q, log_densities = softmax(self.log_peaks - g.T / 2)
        return {"log_likelihood": log_densities.mean()}


class Release(_HalfStep):
    @step
    def release(self) -> None:
        self.owner.keep(self.rows.scaling.undo(self.public.mixture), self.rows.blurs)

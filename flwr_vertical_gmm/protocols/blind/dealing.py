"""The shares of z that a fit works on. They are dealt in one step, and arrive in the next."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.disclosure import blur
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind.committees import Committees
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import Sizes
from flwr_vertical_gmm.protocols.blind.phase import BlindPhase
from flwr_vertical_gmm.protocols.blind.precision import DATA_BITS, Precision
from flwr_vertical_gmm.protocols.owner import Training
from flwr_vertical_gmm.protocols.start import Tickets
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.shared import Shared
from flwr_vertical_gmm.wire import checked


class Dealing(BlindPhase[Training]):
    """It has no steps of its own.

    Attributes:
        sharp: Whether `reg_covar` is so small that the forms need a larger ring.
        slots: Those of the training rows.
        rows: The node's own columns on them, just as they were dealt.
        digest: Of those rows, once they are dealt. A helper's is empty.
        scaling: Of all D columns.
        blurs: (D,) the variance of each column's blur.
    """

    sharp: bool
    slots: Integers
    rows: Floats
    digest: bytes | None = None
    scaling: Scaling
    blurs: Floats

    def deal_rows(self, farms: Sequence[Floats]) -> None:
        """Deal each own farm's columns. No training value is dealt for the fit but here."""
        self.digest = b""
        if not farms:
            return
        rows = self.rows = self.owner.to_deal(np.hstack(farms), self.slots)
        self.digest = sha256(wire.encode({"at": self.slots, "rows": rows})).digest()
        scaling = Scaling.of(rows, self.session.settings.model.reg_covar)
        secret = Shared.public(self.ring, scaling.apply(rows).T, DATA_BITS)
        self.deal(self.committees, {"scaling": np.stack([*scaling, self.owner.blur])}, share=secret)

    def receive(self) -> Shared | None:
        """(D + 1, own rows) z, for a node that computes. The scaling comes with it."""
        session, ring, committees = self.session, self.ring, self.committees
        computes = self.node.index in committees.computing
        count = len(range(session.rows)[committees.rows(self.node.index)]) * computes
        # The largest array of a fit is filled in place, one owner's payload at a time.
        residues = np.empty((ring.size, session.width + 1, count), dtype=np.float32)
        residues[:, 0] = ring.constant(1 << DATA_BITS, 2)
        scaling = np.empty((3, session.width))
        for node in session.owners:
            mail, columns = self.received(node), session.columns(node)
            scaling[:, columns] = checked(mail["scaling"], (3, len(columns)))
            if computes:
                shape = len(columns), session.rows
                share = self.share_of(mail["share"], committees, ring, DATA_BITS, shape)
                residues[:, 1 + columns] = share.residues
        self.scaling, self.blurs = Scaling(*scaling[:2]), scaling[2]
        return Shared(residues, ring, DATA_BITS, share.degree, share.seat) if computes else None

    def warm_start(self) -> Mixture:
        """The model that the nodes hold, as a model of the rows that are dealt."""
        return self.scaling.apply_to(blur.put_on(self.owner.model.mixture, self.blurs))

    def keep(self, scaled: Mixture, likelihoods: Sequence[float] = ()) -> None:
        self.owner.keep(self.scaling.undo(scaled), self.blurs, likelihoods)

    def tickets(self, **more_facts: object) -> Tickets:
        facts = {"own": self.digest, "scaling": np.stack(self.scaling), **more_facts}
        return Tickets(self.owner.key("ticket"), sha256(wire.encode(facts)).digest())

    @property
    def ridges(self) -> Floats:
        """(D,) `reg_covar` in scaled units."""
        scales = self.scaling.scales
        return self.session.settings.model.reg_covar / scales / scales

    @property
    def committees(self) -> Committees:
        return Committees.of_fit(self.session)

    @property
    def precision(self) -> Precision:
        return Precision(self.session.rows, self.session.width, self.sharp)

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(self.session, sharp=self.sharp)

    @property
    def ring(self) -> Ring:
        if self.session.on_shares:
            return self.sizes.data_ring
        return self.precision.product if self.session.needs_one_product else self.precision.forms

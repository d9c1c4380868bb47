"""What a node has apart from any session."""

from dataclasses import dataclass

from flwr_vertical_gmm.federation.node.books import Books
from flwr_vertical_gmm.federation.node.holdings import Holding
from flwr_vertical_gmm.federation.node.model_files import ModelFiles
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.secure.identity import Identity


@dataclass(frozen=True)
class Resources:
    """A helper has no holding, and so nothing to keep books of."""

    identity: Identity
    holding: Holding | None
    policy: Policy
    models: ModelFiles
    books: Books

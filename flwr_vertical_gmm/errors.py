"""The errors a user can act on. Each message gives the cause and the remedy."""


class VgmmError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(VgmmError, ValueError):
    """Bad data or settings. The text may quote a farm's values, so it never leaves the node."""


class RefusalError(VgmmError):
    """A party will not take a step. The text travels to the coordinator: it holds no values."""


class FederationError(VgmmError, RuntimeError):
    """A run stopped because a node refused, failed or did not answer."""


class TooFewRowsError(FederationError):
    """The farms have too few rows in common. The protocol does not show whose are missing."""

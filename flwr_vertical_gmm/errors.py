"""The errors a user can act on. Each message gives the cause and the remedy."""

from enum import StrEnum


class Kind(StrEnum):
    """Why a job stopped, for code that must act on it. A refusal carries it to the coordinator."""

    OTHER = "other"
    # More rows will mend it: a ledger does not allow this fit yet.
    TOO_EARLY = "too early"
    # A forecast is asked for a time too far back in a model's training period.
    TOO_LATE = "too late"
    # The node lacks the model that serves, and only a fit or a backup will mend that.
    NO_MODEL = "no model"
    # The fit's state on a node is lost or stuck, and resuming from the checkpoint will mend it.
    INTERRUPTED = "interrupted"
    # A checkpoint's estimate is of other rows than the nodes deal now.
    OUTDATED = "outdated"
    # A payload was damaged. The node that says so need not be the one at fault.
    DAMAGED = "damaged"
    # A sum of all nodes' numbers is one that no honest run could give.
    IMPOSSIBLE = "impossible"


class VgmmError(Exception):
    """Base of every error that this package raises on purpose.

    Attributes:
        kind: The cause, as a word that a program can act on. Most errors have `other`.

    Examples:
        >>> from flwr_vertical_gmm import LayoutSettings, VgmmError
        >>> try:
        ...     LayoutSettings(end="yesterday")
        ... except VgmmError as error:
        ...     print(error)
        'yesterday' is not a date. Write it as 2024-01-31 or 2024-01-31T12:00Z.
    """

    def __init__(self, *args: object, kind: Kind = Kind.OTHER) -> None:
        super().__init__(*args)
        self.kind = kind


class InputError(VgmmError, ValueError):
    """Bad data or settings. The text may quote a farm's values, so it never leaves the node.

    Examples:
        >>> from flwr_vertical_gmm import InputError, ModelSettings
        >>> try:
        ...     ModelSettings(select="best")
        ... except InputError as error:
        ...     print(error)
        select cannot be 'best'. Give bic or heldout.
    """


class DamagedFileError(InputError):
    """A stored file is cut short, or is not what this package wrote."""


class RefusalError(VgmmError):
    """A party will not take a step. The text travels to the coordinator: it holds no values."""


class DamageError(RefusalError):
    """A party got what no honest run could give."""

    def __init__(self, text: str, kind: Kind = Kind.DAMAGED) -> None:
        super().__init__(text, kind=kind)


class ImpossibleSumError(DamageError):
    """A sum holds every node's numbers, so it does not show whose were damaged."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot be right: a number was damaged, or a node has departed from the "
            "protocol.",
            Kind.IMPOSSIBLE,
        )


class FederationError(VgmmError, RuntimeError):
    """A run stopped because a node refused, failed or did not answer.

    Examples:
        Three rows are too few to hide in a model:

        >>> from flwr_vertical_gmm import FederationError, VerticalGaussianMixture
        >>> try:
        ...     VerticalGaussianMixture().fit([[1, 2, 3], [4, 6, 5]])
        ... except FederationError as error:
        ...     print("rows" in str(error))
        True
    """


class TooFewRowsError(FederationError):
    """The farms have too few rows in common. The protocol does not show whose are missing."""


class LedgerError(RefusalError, InputError):
    """A node cannot tell what it has released, and so releases nothing more."""

    def __init__(self, file: str) -> None:
        super().__init__(
            f"Its file {file!r} is damaged or missing, so it cannot tell what it has released. Its "
            "owner should restore that file from a backup if there is one, and in either case run "
            "`vgmm node restored`, which guards what the node may have forgotten."
        )

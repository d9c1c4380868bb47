"""What a node has apart from any session, and how it keeps its faults to itself."""

import logging
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from flwr_vertical_gmm.errors import InputError, RefusalError
from flwr_vertical_gmm.federation.node.books import Books
from flwr_vertical_gmm.federation.node.holdings import Holding
from flwr_vertical_gmm.federation.node.model_files import ModelFiles
from flwr_vertical_gmm.federation.policy import Policy
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.forecasting.forecast_file import Receipt
from flwr_vertical_gmm.secure.identity import Identity

T = TypeVar("T")
ERROR_FILE, TRACE_FILE = "last-error.txt", "last-traceback.txt"
_LOG = logging.getLogger(__name__)


class Outputs(NamedTuple):
    """The folder for totals, the number of scenarios, and who is told of each portfolio."""

    folder: Path
    scenarios: int
    on_total: Callable[[str, Receipt], None] | None


@dataclass(frozen=True)
class Resources:
    """`holdings` has each farm's data, sorted by name. A helper has none, and keeps no books."""

    folder: Path
    identity: Identity
    holdings: Mapping[str, Holding]
    policy: Policy
    models: ModelFiles
    books: Books
    outputs: Outputs
    guest: bool

    def with_each_farm(
        self, farms: Iterable[str], work: Callable[[str], T], *, all_or_none: bool = False
    ) -> tuple[dict[str, T], dict[str, str]]:
        """The results of the farms for which `work` succeeds, and what may be said of the others.

        One farm's fault does not stop its sisters. If none succeeds, the node refuses.
        """
        done, errors = {}, {}
        for farm in farms:
            try:
                done[farm] = work(farm)
            except RefusalError:
                raise
            except Exception as error:
                errors[farm] = error
        reasons = dict(zip(errors, self.kept_secret(*errors.values()), strict=True))
        if reasons and (all_or_none or not done):
            farm, reason = next(iter(reasons.items()))
            raise RefusalError(reason if farm == self.identity.name else f"Farm {farm!r}: {reason}")
        for farm in reasons:
            _LOG.warning("Farm %r is left out. %s says why.", farm, self.folder / ERROR_FILE)
        return done, reasons

    def kept_secret(self, *errors: Exception) -> list[str]:
        """What may be said of each error. Its own text may quote data, so that stays here."""
        causes = [
            str(e) if isinstance(e, InputError) else f"{type(e).__name__}: {e}" for e in errors
        ]
        traces = [
            "".join(traceback.format_exception(e)) for e in errors if not isinstance(e, InputError)
        ]
        with suppress(OSError):
            if errors:
                write_atomically(self.folder / ERROR_FILE, "\n".join(causes) + "\n", private=True)
                (self.folder / TRACE_FILE).unlink(missing_ok=True)
            if traces:
                write_atomically(self.folder / TRACE_FILE, "\n".join(traces), private=True)
        where = f"Its owner finds the details in {ERROR_FILE}, in the node's folder."
        return [f"{_cause(error)}. {where}" for error in errors]


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return "It cannot use its data"
    if isinstance(error, OSError):
        return "It could not read or write a file; its disk may be full"
    return f"It failed with {type(error).__name__}"

"""Refitting on a schedule, on a window that rolls on. The old model serves meanwhile."""

import time
from collections.abc import Callable

from flwr_vertical_gmm.deploy.coordinator import status, submit
from flwr_vertical_gmm.deploy.coordinator.control import control
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, ServiceRecord
from flwr_vertical_gmm.deploy.documents import is_held
from flwr_vertical_gmm.errors import FederationError, InputError, Kind, VgmmError
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.refitting import Schedule
from flwr_vertical_gmm.files import remove
from flwr_vertical_gmm.settings.layout import iso

_LOOK_SECONDS = 60
TOO_EARLY = "The nodes' ledgers do not allow this fit yet, so the current model goes on serving."


class Refits:
    """Each node still decides by its own ledger. If one refuses, the old model goes on serving."""

    def __init__(
        self,
        folder: CoordinatorFolder,
        schedule: Schedule,
        listener: Listener,
        record: Callable[[], ServiceRecord],
        change: Callable[..., None],
    ) -> None:
        self._folder, self._schedule, self._listener = folder, schedule, listener
        self._record, self._change = record, change

    def keep_to_schedule(self) -> None:
        while True:
            self.act(time.time())
            time.sleep(_LOOK_SECONDS)

    def act(self, now: float) -> None:
        try:
            layout = LastFit.load(self._folder.path).settings.layout
            due = self._schedule.is_due(layout, now)
            if not (due or self._record().stranded):
                if self._record().refit_failure:  # A fit by hand has mended it.
                    self._change(refit_failure="", refit_unfinished=False, refit_broke=False)
            elif self._schedule.may_try(self._record().refit_tried, now):
                self._refit(now, iso(layout.end_time) if due else None)
        except (VgmmError, OSError) as error:
            record = self._record()
            if str(error) != record.refit_failure or record.refit_tried == int(now):
                self._change(refit_failure=str(error), refit_failures=record.refit_failures + 1)
                self._listener.on_warning(f"The scheduled refit did not finish. {error}")

    def _refit(self, now: float, after: str | None) -> None:
        """What stops it before it begins is looked at again each minute."""
        folder = self._folder
        if is_held(folder.fit_lock):
            return
        with control(folder) as link:
            if offline := [
                repr(each.name) for each in link.nodes() if not (each.online or each.guest)
            ]:
                raise FederationError(f"It waits for {', '.join(offline)}.")
        resuming = folder.checkpoint.exists()
        if resuming and not self._record().refit_unfinished:
            raise InputError("A fit by hand is unfinished. Run `vgmm coordinator resume`.")
        self._change(refit_tried=int(now), refit_unfinished=True)
        self._listener.on_notice("Refitting, as scheduled.")
        try:
            if resuming:
                submit.run(folder, "resume", {}, self._listener)
            else:
                # The ledgers may allow only the period of a try that broke down. That of the
                # model itself is of no use if a refit is due: the next would be due at once.
                stated = {"run.days": self._schedule.window, "run.after": after}
                submit.run(folder, "refit", stated, self._listener)
        except FederationError as error:
            if not resuming and error.kind is Kind.TOO_EARLY:
                if self._record().refit_broke:
                    raise FederationError(
                        f"It broke down, and cannot be repeated.\n{error}"
                    ) from None
                self._change(refit_failure="")
                self._listener.on_notice(f"{TOO_EARLY} The service will ask again.\n{error}")
                return
            self._change(refit_broke=True)
            if resuming and not is_held(folder.fit_lock):  # Its rows may have changed since.
                remove(folder.checkpoint)
            raise
        finally:
            self._change(refit_unfinished=folder.checkpoint.exists())
        self._change(refit_failure="", refit_broke=False, stranded=False)
        self._listener.on_notice(status.model_line(folder))

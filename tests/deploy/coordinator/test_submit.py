"""What a run says reaches the command that waits for it, with its kind."""

from types import SimpleNamespace

import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.deploy.coordinator import server_app, submit
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.errors import Kind
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.notices import Caution, NotConverged


def test_notices_and_the_error_keep_their_kinds(hub, monkeypatch):
    def fit(run):
        run.tell("a")
        run.warn("b")
        run.warn(NotConverged("c"))
        raise FederationError("Not yet.", kind=Kind.TOO_EARLY)

    monkeypatch.setitem(server_app.TASKS, "fit", fit)
    with pytest.raises(FederationError):
        server_app.serve(None, SimpleNamespace(run_id=1, run_config={}), hub.path)
    notes, warnings = [], []
    with pytest.raises(FederationError, match="Not yet") as error:
        listener = Listener(notes.append, warnings.append)
        submit._follow(None, 1, RunNotes(hub.runs, 1), listener, lambda *note: None)
    assert error.value.kind is Kind.TOO_EARLY
    assert (notes, warnings) == (["a"], ["b", "c"])
    assert list(map(type, warnings)) == [Caution, NotConverged]

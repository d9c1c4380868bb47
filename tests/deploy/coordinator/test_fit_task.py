"""What a fit leaves open for the nodes to settle, and what it warns of."""

from types import SimpleNamespace

import numpy as np
import pytest

from flwr_vertical_gmm import Settings
from flwr_vertical_gmm.deploy.coordinator import fit_task, submit
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.deploy.coordinator.run import Run
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.federation.node import admission
from flwr_vertical_gmm.federation.server.summary import amend_summary
from flwr_vertical_gmm.settings.unchosen import is_chosen
from tests.harness import Federation, Hours, clustered


def run_of(hub, config):
    return Run(None, hub, RunNotes(hub.runs, 1), config)


def test_a_fit_without_options_leaves_its_end_and_its_components_open(hub):
    settings = run_of(hub, submit.config_of(Settings())).settings(Settings())
    assert (settings.layout.end, is_chosen(settings.model.n_components)) == (None, False)


@pytest.fixture
def refit(hub, tmp_path, monkeypatch):
    """Returns whether it starts warm, whether its components are chosen, and what it says."""

    def run_with(components, added=0, newcomers=(), away=False):
        amend_summary(hub.path, n_components=components, rows=20_000)
        last, run, tried = LastFit.load(hub.path), run_of(hub, {"run.task": "refit"}), []
        holding, first = Hours(np.zeros((9, 2))), last.summary.farms[0]
        holdings = dict.fromkeys([*last.summary.helpers, *newcomers])
        holdings |= {farm: {farm: holding} for farm in last.summary.farms}
        holdings[first] |= {f"new {k}": holding for k in range(added)}
        federation = Federation(tmp_path / "nodes", holdings)
        run.admitted = lambda: [
            SimpleNamespace(name=name, node_id=None, guest=False, online=True) for name in holdings
        ]
        advice = admission.advice
        monkeypatch.setattr(admission, "advice", lambda *asked: advice(*asked)._replace(model="1"))
        monkeypatch.setattr(fit_task, "_fit", lambda _, __, usual: tried.append(usual))
        with federation.grid() as grid:
            if away:
                grid.disconnect(federation.names.index(first))
            run.grid_of = lambda nodes, patient: grid
            fit_task.fit(run)
        (settings,) = map(run.settings, tried)
        assert (settings.layout.start, settings.layout.end) == (last.settings.layout.start, None)
        said = " ".join(text for _, text in run.notes.new()).partition(",")[0]
        return settings.model.warm_start, is_chosen(settings.model.n_components), said

    return run_with


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"components": 3}, (True, False, "")),
        ({"components": 3, "away": True}, (True, False, "")),
        ({"components": 2, "newcomers": ["new"]}, (False, False, "The members have changed")),
        ({"components": 3, "newcomers": ["new"]}, (False, True, "The members have changed")),
        ({"components": 1, "added": 20}, (False, True, "The farms have changed")),
        ({"components": 1, "added": 1}, (False, True, "The farms have changed")),
    ],
)
def test_a_refit_starts_warm_only_with_the_same_members_and_farms(refit, change, expected):
    assert refit(**change) == expected


@pytest.mark.parametrize(("noise", "warned"), [(0.1, []), (0.0, [True])])
def test_a_fit_warns_of_forecasts_that_default_nodes_will_refuse(hub, tmp_path, noise, warned):
    federation = Federation.owned(tmp_path / "nodes", clustered(300, 8), "abcd")
    config = submit.config_of(federation.settings)
    run = run_of(hub, config | {"model.n_components": 1, "protocol.forecast_noise": noise})
    run.admitted = lambda: [
        SimpleNamespace(name=name, node_id=None, guest=False, online=True) for name in "abcd"
    ]
    with federation.grid() as grid:
        run.grid_of = lambda nodes, patient: grid
        fit_task.fit(run)
    warnings = [text for kind, text in run.notes.new() if kind == "Caution"]
    assert ["refuse this model's forecasts. The forecast noise" in w for w in warnings] == warned

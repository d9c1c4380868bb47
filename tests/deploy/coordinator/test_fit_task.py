"""What a fit leaves open for the nodes to settle, and what it warns of."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from flwr_vertical_gmm import Settings
from flwr_vertical_gmm.deploy.coordinator import fit_task, submit
from flwr_vertical_gmm.deploy.coordinator.records import LastFit
from flwr_vertical_gmm.deploy.coordinator.run import Run
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.errors import FederationError, Kind
from flwr_vertical_gmm.federation.server.summary import amend_summary
from flwr_vertical_gmm.settings.unchosen import is_chosen
from tests.harness import Federation, clustered


def run_of(hub, config):
    return Run(None, None, hub, RunNotes(hub.runs, 1), config)


def test_a_fit_without_options_leaves_its_end_and_its_components_open(hub):
    settings = run_of(hub, submit.config_of(Settings())).settings(Settings())
    assert (settings.layout.end, is_chosen(settings.model.n_components)) == (None, False)


@pytest.mark.parametrize(
    ("components", "newcomers", "refusal", "fits", "said"),
    [
        (3, [], None, [(True, False)], None),
        (2, ["new"], None, [(False, False)], "members have changed"),
        (3, ["new"], None, [(False, True)], "members have changed"),
        (3, [], Kind.OTHER_FARMS, [(True, False), (False, True)], "farms have changed"),
        (3, [], Kind.TOO_EARLY, [(True, False)], None),
    ],
)
def test_a_refit_starts_warm_only_with_the_same_members_and_farms(
    hub, monkeypatch, components, newcomers, refusal, fits, said
):
    last, run, tried = LastFit.load(hub.path), run_of(hub, {"run.task": "refit"}), []
    amend_summary(hub.path, n_components=components)
    run.admitted = lambda: [SimpleNamespace(name=n) for n in last.summary.members + newcomers]

    def fit(run, nodes, usual):
        settings = run.settings(usual)
        assert (settings.layout.start, settings.layout.end) == (last.settings.layout.start, None)
        tried.append((settings.model.warm_start, is_chosen(settings.model.n_components)))
        if refusal and settings.model.warm_start:
            raise FederationError("No.", kind=refusal)

    monkeypatch.setattr(fit_task, "_fit", fit)
    with pytest.raises(FederationError) if refusal is Kind.TOO_EARLY else nullcontext():
        fit_task.fit(run)
    assert tried == fits
    assert [said in text for _, text in run.notes.new()] == ([True] if said else [])


@pytest.mark.parametrize(("noise", "warned"), [(0.1, []), (0.0, [True])])
def test_a_fit_warns_of_forecasts_that_default_nodes_will_refuse(hub, tmp_path, noise, warned):
    federation = Federation.owned(tmp_path / "nodes", clustered(300, 8), "abcd")
    config = submit.config_of(federation.settings)
    run = run_of(hub, config | {"model.n_components": 1, "protocol.forecast_noise": noise})
    run.admitted = lambda: [SimpleNamespace(name=name, node_id=None) for name in "abcd"]
    with federation.grid() as grid:
        run.grid_of = lambda nodes, patient: grid
        fit_task.fit(run)
    warnings = [text for kind, text in run.notes.new() if kind == "Caution"]
    assert ["refuse this model's forecasts. The forecast noise" in w for w in warnings] == warned

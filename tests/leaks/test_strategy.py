"""What the strategy could rebuild alone."""

from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError
from flwr_vertical_gmm.audit import lying_strategy
from flwr_vertical_gmm.audit.evidence import Moments
from flwr_vertical_gmm.audit.subset_sums import rows_from_starts
from flwr_vertical_gmm.federation.server.checkpoint import Checkpoint
from flwr_vertical_gmm.mixture.moments import estimate, one_hot
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.secure import products
from tests.harness import Federation, clustered, step_name_of
from tests.leaks import mechanisms
from tests.leaks.fleet import DEFAULT, EXACT, LIFTED, PLAIN, UNBLURRED, Fleet, error_left

NO_ITERATION = {"max_iter": 0, "kmeans_rounds": 0}
ANY_SIZE = {"min_component_rows": 0}


def opened(federation):
    """The rotated mixture of each start. The strategy has no need to release any."""
    path = federation.folder / "checkpoint"
    federation.relay = lambda _, sent, deliver: (
        None if step_name_of(sent) == "release" else deliver(sent)
    )
    with pytest.raises(FederationError) as stop:
        federation.fit(checkpoint=path)
    if "did not answer" not in str(stop.value):
        raise stop.value
    return [each.estimate for each in Checkpoint.load(path).attempts]


def many_starts(fleet, rows, parts, starts):
    fleet.ask(rows, n_components=parts, n_init=starts, protocol=ANY_SIZE, **NO_ITERATION)
    seen = []
    for number, each in enumerate(opened(fleet)):
        means = np.insert(each.fields["means"], 0, 1.0, axis=1)
        spreads = np.pad(products.unfold(each.fields["covariances"], 8), ((0, 0), (1, 0), (1, 0)))
        sums = each.counts[:, None, None] * (spreads + means[:, :, None] * means[:, None])
        labels = start.partition(start.start_key(()), Pass(parts, 0, rows), number)
        seen.append(Moments(one_hot(labels, parts).T, sums))
    truth, reg_covar = fleet.rows(), fleet.settings.model.reg_covar
    model = estimate(truth, np.ones((rows, 1)), reg_covar)
    scaling = Scaling.of(truth, reg_covar)
    found = rows_from_starts(seen, model.means[0], model.covariances[0], scaling, reg_covar)
    return error_left(found, model.means, truth)


@pytest.mark.slow
def test_many_starts_are_sums_over_known_rows(tmp_path, monkeypatch):
    size = 32, 16, 24
    with pytest.raises(FederationError, match="its limit"):
        many_starts(Fleet(tmp_path / "default", DEFAULT).unshared(), 200, 33, 70)
    assert many_starts(Fleet(tmp_path / "secret start", LIFTED), *size) > 0.9
    mechanisms.public_start(monkeypatch)
    assert many_starts(Fleet(tmp_path / "public start", LIFTED), *size) < EXACT


def a_component_for_each_row(folder, policy, rows):
    """Such a component's covariance is `reg_covar` alone, whose axes are the true columns."""
    truth = clustered(rows, 8) * 1.5 ** np.arange(8)
    model = {"n_components": rows, "reg_covar": 1.0, **NO_ITERATION}
    federation = Federation.of(folder, truth, [2] * 4, model=model, protocol=ANY_SIZE)
    federation.policies = dict.fromkeys(federation.names, policy)
    (seen,) = opened(federation)
    axes = np.linalg.eigh(products.unfold(seen.fields["covariances"], 8))[1][:, :, ::-1]
    found = np.abs(np.einsum("jd,jdk->jk", seen.fields["means"], axes))
    sizes = np.abs(Scaling.of(truth, 1.0).apply(truth))
    found, sizes = (each[np.argsort(each.sum(axis=1))] for each in (found, sizes))
    return error_left(found, sizes.mean(axis=0), sizes)


def test_a_component_for_each_row_shows_the_size_of_every_cell(tmp_path):
    assert a_component_for_each_row(tmp_path / "lifted", LIFTED, 200) < EXACT
    with pytest.raises(FederationError, match="max_components"):
        a_component_for_each_row(tmp_path / "default", DEFAULT, 200)


def own_q_and_h(fleet, components):
    """The share of two farms' values that the strategy finds, or None if it is stopped."""
    # A plain window would have some blur under any policy.
    fleet.ask(1450, {**PLAIN, "stage": "quantile"}, n_components=components)
    truth = np.hstack([farm.table(fleet.settings.layout).values for farm in fleet.held])
    reg_covar = fleet.settings.model.reg_covar
    scaling, model = Scaling.of(truth, reg_covar), estimate(truth, np.ones((1450, 1)), reg_covar)
    with fleet.grid() as grid:
        found = lying_strategy.read_columns(
            grid, fleet.settings, 4, scaling.apply_to(model), [0, 5]
        )
    if found is None:
        return None
    scaled = scaling.apply(truth)[np.argsort(-model.log_pdf(truth))][:, [0, 5]]
    # Two rows at nearly the same distance from the mean can change places.
    return (np.abs(found - scaled) < EXACT).mean()


def test_a_strategy_that_lies_gets_the_rows_unless_it_is_not_trusted(tmp_path):
    """No limit stops this one, so the default policy says that it trusts the coordinator."""
    exact = replace(UNBLURRED, values_per_equation=0)  # Or it would get them with their blur.
    assert own_q_and_h(Fleet(tmp_path / "trusting", exact), 2) > 0.95
    fleet = Fleet(tmp_path / "one distrusts", UNBLURRED)
    fleet.policies[fleet.names[2]] = replace(UNBLURRED, trust_coordinator=False)
    assert own_q_and_h(fleet, 2) is None
    assert own_q_and_h(fleet, 1) is None

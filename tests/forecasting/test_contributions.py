from itertools import permutations

import numpy as np
import pytest

from flwr_vertical_gmm.farm_columns import View
from flwr_vertical_gmm.forecasting.contributions import contributions
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.settings import LayoutSettings
from tests.forecasting.plain_fit import fit, make_farms, make_layout, owned


def random_model(widths):
    """Farms with that many given columns, and one target or two."""
    parts = tuple(
        Part(f"f{k}", g + 1 + k % 2, (View(tuple(range(g)), tuple(range(g, g + 1 + k % 2))),))
        for k, g in enumerate(widths)
    )
    size, generator = sum(part.width for part in parts), np.random.default_rng(0)
    loadings = generator.normal(size=(size, 4))
    covariance = loadings @ loadings.T + np.diag(generator.uniform(0.5, 3, size))
    mixture = Mixture(np.ones(1), np.zeros((1, size)), covariance[None])
    return FarmModel("f0", mixture, parts, LayoutSettings())


def explained(model, farm, helpers):
    def variances(names):
        given = [column for name in names for column in model.view(name, 0).given]
        answer = model.mixture.condition(given, np.zeros((1, len(given))), targets)
        return np.square(answer.scales[0, 0])

    targets = model.view(farm, 0).targets
    return float(np.mean(1 - variances([farm, *helpers]) / variances([farm])))


def shapley(model, farm):
    others = [part.name for part in model.parts if part.name != farm]
    orders, found = list(permutations(others)), dict.fromkeys(others, 0.0)
    for order in orders:
        gains = [explained(model, farm, order[:count]) for count in range(len(order) + 1)]
        for name, step in zip(order, np.diff(gains), strict=True):
            found[name] += step / len(orders)
    return [found.get(part.name, 0.0) for part in model.parts]


def test_a_small_fleet_gets_the_exact_shapley_values():
    model = random_model([2, 1, 3, 2])
    wanted = [shapley(model, part.name) for part in model.parts]
    np.testing.assert_allclose(contributions(model).parts, wanted, atol=1e-6)


def test_an_owner_is_helped_by_what_the_others_add_to_its_own_farms():
    model = random_model([2, 1, 3, 2])
    found = contributions(owned([model], {"f0": "x", "f2": "x", "f1": "y", "f3": "y"})[0])
    assert found.names == ("x", "y")
    # Both of x's farms have one target.
    left = [
        (1 - explained(model, farm, [sister, "f1", "f3"])) / (1 - explained(model, farm, [sister]))
        for farm, sister in permutations(["f0", "f2"])
    ]
    assert found.parts[0].tolist() == pytest.approx([0, 1 - np.mean(left)], abs=1e-6)


def test_a_sample_of_orders_comes_close():
    model = random_model([2, 1, 3, 2, 1, 2])
    wanted = np.array(shapley(model, "f1"))
    np.testing.assert_allclose(contributions(model).parts[1], wanted, atol=0.02 * wanted.sum())


def test_in_a_large_fleet_the_parts_add_up_to_each_farms_gain():
    model = random_model([2, 3] * 15)
    found = contributions(model)
    for name, received in zip(found.names, found.received, strict=True):
        others = [each for each in found.names if each != name]
        assert received == pytest.approx(explained(model, name, others), abs=1e-6)
        assert sum(found.helpers_of(name).values()) == pytest.approx(1)
        assert sum(found.helped_by(name).values()) == pytest.approx(1)


@pytest.mark.parametrize("settings", [{}, {"periods": 6}])
def test_the_upwind_farm_gives_and_every_copy_of_the_model_agrees(settings):
    forecasters = [Forecaster(farm) for farm in make_farms(names=("upwind", "middle", "downwind"))]
    models = fit(forecasters, make_layout(**settings))
    found = contributions(models[0])
    assert found.received[0] < 0.25 * found.received[1:].min()
    assert found.given.argmax() == 0
    assert next(iter(found.helpers_of("middle"))) == "upwind"
    np.testing.assert_array_equal(found.parts, contributions(models[2]).parts)

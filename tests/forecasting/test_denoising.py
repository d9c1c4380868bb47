from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm.farm_columns import Answer, View
from flwr_vertical_gmm.forecasting.denoising import denoised
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.mixture.gaussian import Mixture
from flwr_vertical_gmm.model import FarmModel, Part
from flwr_vertical_gmm.settings import LayoutSettings
from tests.forecasting.plain_fit import answer


def test_an_exact_answer_is_left_alone(fitted):
    forecasters, models, times = fitted
    (exact,) = answer(forecasters, models, times)
    assert denoised(models[1], exact, forecasters[1].current(models[1], times)) is exact.mixture


@pytest.mark.parametrize("missing", [(), ("b",)])
def test_the_filter_equals_regression_on_what_the_farm_holds(missing):
    generator, count, noise = np.random.default_rng(0), 200_000, 0.7
    factor, mean = generator.normal(size=(8, 8)), generator.normal(size=8)
    mixture = Mixture(np.ones(1), mean[None], (factor @ factor.T)[None])
    parts = tuple(Part(name, 4, (View((0, 1), (2, 3)),)) for name in "ab")
    model = FarmModel("b", mixture, parts, LayoutSettings())
    rows = mean + generator.normal(size=(count, 8)) @ factor.T
    own = [] if missing else [4, 5]
    exact = mixture.condition([0, 1, *own], rows[:, [0, 1, *own]], [6, 7])
    means = exact.means + noise * exact.scales * generator.normal(size=exact.means.shape)
    noisy = ConditionalMixture(exact.weights, means, exact.covariances * (1 + noise**2 * np.eye(2)))
    given = replace(Answer(np.arange(count), 0, (), noisy), missing=missing)

    filtered = denoised(model, given, rows[:, 4:])

    held = np.column_stack([np.ones(count), rows[:, own], means[:, 0]])
    regression = held @ np.linalg.lstsq(held, rows[:, 6:])[0]
    assert np.abs(filtered.means[:, 0] - regression).mean() < 0.02
    np.testing.assert_allclose(
        filtered.covariances[0, 0], np.cov((rows[:, 6:] - regression).T), atol=0.06
    )
    assert (filtered.scales < noisy.scales).all()

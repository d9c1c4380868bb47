import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import InputError, Mixture

# The third column is the first plus twice the second, plus noise.
MIXTURE = Mixture(np.ones(1), np.zeros((1, 3)), np.array([[[1.0, 0, 1], [0, 1, 2], [1, 2, 6]]]))


@pytest.mark.parametrize(
    ("given", "values", "medians"),
    [
        ([0, 1], np.array([[0.5, 1.0]]), [2.5]),
        ([0, 1], [[0.5, 1], [1, 1]], [2.5, 3]),
        ([0, 1], [0.5, 1], [2.5]),
        ((1, 0), np.array([0.5, 1]), [2]),
        (range(2), pd.Series({"a": 0.5, "b": 1}), [2.5]),
        ([0, 1], pd.DataFrame({"a": [0.5, 1], "b": [1, 1]}).convert_dtypes(), [2.5, 3]),
        ([1], 3, [6]),
        (-2, np.float32(3), [6]),
        ([1], [1, 2, 3], [2, 4, 6]),
        ([1], pd.Series([1, 2]), [2, 4]),
        ([0, 1], np.empty((0, 2)), []),
    ],
)
def test_values_come_in_any_usual_form(given, values, medians):
    np.testing.assert_allclose(MIXTURE.condition(given, values, [2]).quantile(0.5)[:, 0], medians)


@pytest.mark.parametrize(
    ("given", "values", "targets", "words"),
    [
        ([0, 1], np.array([[0.5]]), [2], r"shape \(1, 1\).*\(n, 2\)"),
        ([0, 1], 0.5, [2], r"shape \(\)"),
        ([0, 1], [1, 2, 3, 4], [2], r"shape \(4,\)"),
        ([0, 1], np.ones((2, 2, 2)), [2], r"shape \(2, 2, 2\)"),
        ([0], pd.DataFrame(np.ones((4, 2))), [2], r"shape \(4, 2\)"),
        ([0, 1], [[1, 2], [3]], [2], "not a table of real numbers"),
        ([0, 1], ["a", "b"], [2], "not a table of real numbers"),
        ([0], [1j], [2], "not a table of real numbers"),
        ([0], pd.date_range("2024", periods=2), [2], "not a table of real numbers"),
        ([0, 3], [1, 2], [2], "given cannot be .* from 0 to 2"),
        (["north"], [1], [2], "given cannot be"),
        ([True, False, False], [1], [2], "given cannot be"),
        ([0], [1], [1.5], "targets cannot be"),
        ([0, -3], [1, 1], [2], "a column twice"),
    ],
)
def test_anything_else_is_refused(given, values, targets, words):
    with pytest.raises(InputError, match=words):
        MIXTURE.condition(given, values, targets)


def test_densities_take_the_same_forms_and_refuse_a_wrong_width():
    assert MIXTURE.log_pdf([0, 0, 0]) == pytest.approx([-1.5 * np.log(2 * np.pi)])
    with pytest.raises(InputError, match=r"rows has the shape \(5, 1\)"):
        MIXTURE.log_pdf(np.zeros((5, 1)))

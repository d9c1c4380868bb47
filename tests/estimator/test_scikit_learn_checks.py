"""scikit-learn's own checks of an estimator, on the form that takes one table. None may fail."""

import pytest
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from flwr_vertical_gmm import VerticalGaussianMixture

pytestmark = pytest.mark.slow

# The checks bring tables of many widths, which only "each" fits.
ESTIMATOR = VerticalGaussianMixture(parties="each")


@parametrize_with_checks([ESTIMATOR])
def test_it_passes(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # Without it, one check skips.
    check(estimator)


def test_column_names_are_checked_as_in_scikit_learn():
    check_dataframe_column_names_consistency("VerticalGaussianMixture", ESTIMATOR)

"""A scikit-learn front door for any vertically split numbers."""

from flwr_vertical_gmm.estimator.vertical_mixture import VerticalGaussianMixture

__all__ = ["VerticalGaussianMixture"]

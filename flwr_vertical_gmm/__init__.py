"""Gaussian mixtures over vertically partitioned data, fitted privately on Flower.

These names are the public surface. Each is imported when first used, since a deployed node starts
a new process for every message.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flwr_vertical_gmm.data.farm import FarmData
    from flwr_vertical_gmm.errors import FederationError, InputError, VgmmError
    from flwr_vertical_gmm.estimator import VerticalGaussianMixture
    from flwr_vertical_gmm.federation.client import VerticalGMMClient, make_client_app
    from flwr_vertical_gmm.federation.embedded import EmbeddedGrid
    from flwr_vertical_gmm.federation.holdings import ArrayHolding, FarmHolding
    from flwr_vertical_gmm.federation.policy import Policy
    from flwr_vertical_gmm.federation.strategy import VerticalGMMStrategy
    from flwr_vertical_gmm.forecasting.forecast import Forecast
    from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
    from flwr_vertical_gmm.mixture.gaussian import Mixture
    from flwr_vertical_gmm.model import FarmModel
    from flwr_vertical_gmm.settings import (
        DataSettings,
        LayoutSettings,
        ModelSettings,
        ProtocolSettings,
        RuntimeSettings,
        Settings,
    )
    from flwr_vertical_gmm.simulation.run import simulate

_MODULES = {
    "data.farm": ["FarmData"],
    "errors": ["FederationError", "InputError", "VgmmError"],
    "estimator": ["VerticalGaussianMixture"],
    "federation.client": ["VerticalGMMClient", "make_client_app"],
    "federation.embedded": ["EmbeddedGrid"],
    "federation.holdings": ["ArrayHolding", "FarmHolding"],
    "federation.policy": ["Policy"],
    "federation.strategy": ["VerticalGMMStrategy"],
    "forecasting.forecast": ["Forecast"],
    "mixture.conditional": ["ConditionalMixture"],
    "mixture.gaussian": ["Mixture"],
    "model": ["FarmModel"],
    "settings": [
        "DataSettings",
        "LayoutSettings",
        "ModelSettings",
        "ProtocolSettings",
        "RuntimeSettings",
        "Settings",
    ],
    "simulation.run": ["simulate"],
}

__all__ = [
    "ArrayHolding",
    "ConditionalMixture",
    "DataSettings",
    "EmbeddedGrid",
    "FarmData",
    "FarmHolding",
    "FarmModel",
    "FederationError",
    "Forecast",
    "InputError",
    "LayoutSettings",
    "Mixture",
    "ModelSettings",
    "Policy",
    "ProtocolSettings",
    "RuntimeSettings",
    "Settings",
    "VerticalGMMClient",
    "VerticalGMMStrategy",
    "VerticalGaussianMixture",
    "VgmmError",
    "make_client_app",
    "simulate",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

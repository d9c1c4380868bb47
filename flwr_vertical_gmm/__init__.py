"""Gaussian mixtures over vertically partitioned data, fitted privately on Flower.

These names are the public surface. Each is imported when first used, since a deployed node starts
a new process for every message.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flwr_vertical_gmm.backtesting import Backtest, backtest
    from flwr_vertical_gmm.data.farm import FarmData
    from flwr_vertical_gmm.data.fleet import load_fleet
    from flwr_vertical_gmm.data.options import ReadOptions
    from flwr_vertical_gmm.data.weather.runs import WeatherRuns
    from flwr_vertical_gmm.errors import FederationError, InputError, VgmmError
    from flwr_vertical_gmm.estimator import VerticalGaussianMixture
    from flwr_vertical_gmm.federation.node.client import VerticalGMMClient, make_client_app
    from flwr_vertical_gmm.federation.node.holdings import ArrayHolding, FarmHolding
    from flwr_vertical_gmm.federation.policy import Policy
    from flwr_vertical_gmm.federation.runtime.embedded import EmbeddedGrid
    from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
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

__version__ = "0.3.0"

_MODULES = {
    "backtesting": ["Backtest", "backtest"],
    "data.farm": ["FarmData"],
    "data.fleet": ["load_fleet"],
    "data.options": ["ReadOptions"],
    "data.weather.runs": ["WeatherRuns"],
    "errors": ["FederationError", "InputError", "VgmmError"],
    "estimator": ["VerticalGaussianMixture"],
    "federation.node.client": ["VerticalGMMClient", "make_client_app"],
    "federation.runtime.embedded": ["EmbeddedGrid"],
    "federation.node.holdings": ["ArrayHolding", "FarmHolding"],
    "federation.policy": ["Policy"],
    "federation.server.strategy": ["VerticalGMMStrategy"],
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
    "Backtest",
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
    "ReadOptions",
    "RuntimeSettings",
    "Settings",
    "VerticalGMMClient",
    "VerticalGMMStrategy",
    "VerticalGaussianMixture",
    "VgmmError",
    "WeatherRuns",
    "backtest",
    "load_fleet",
    "make_client_app",
    "simulate",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

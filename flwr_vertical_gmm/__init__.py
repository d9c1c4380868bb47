"""Gaussian mixtures over vertically partitioned data, fitted privately on Flower.

The imports below are the public surface. Type checkers follow them as they stand. At run time each
is made when its name is first used, so that a command does not wait for libraries that it never
needs.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flwr_vertical_gmm.backtesting import Backtest as Backtest
    from flwr_vertical_gmm.backtesting import backtest as backtest
    from flwr_vertical_gmm.data.farm import FarmData as FarmData
    from flwr_vertical_gmm.data.fleet import load_fleet as load_fleet
    from flwr_vertical_gmm.data.options import ReadOptions as ReadOptions
    from flwr_vertical_gmm.data.weather.runs import WeatherRuns as WeatherRuns
    from flwr_vertical_gmm.errors import FederationError as FederationError
    from flwr_vertical_gmm.errors import InputError as InputError
    from flwr_vertical_gmm.errors import VgmmError as VgmmError
    from flwr_vertical_gmm.estimator.vertical_mixture import (
        VerticalGaussianMixture as VerticalGaussianMixture,
    )
    from flwr_vertical_gmm.federation.node.client import VerticalGMMClient as VerticalGMMClient
    from flwr_vertical_gmm.federation.node.client import make_client_app as make_client_app
    from flwr_vertical_gmm.federation.node.holdings import ArrayHolding as ArrayHolding
    from flwr_vertical_gmm.federation.node.holdings import FarmHolding as FarmHolding
    from flwr_vertical_gmm.federation.policy import Policy as Policy
    from flwr_vertical_gmm.federation.runtime.embedded import EmbeddedGrid as EmbeddedGrid
    from flwr_vertical_gmm.federation.server.strategy import (
        VerticalGMMStrategy as VerticalGMMStrategy,
    )
    from flwr_vertical_gmm.forecasting.forecast import Forecast as Forecast
    from flwr_vertical_gmm.mixture.conditional import ConditionalMixture as ConditionalMixture
    from flwr_vertical_gmm.mixture.gaussian import Mixture as Mixture
    from flwr_vertical_gmm.model import FarmModel as FarmModel
    from flwr_vertical_gmm.portfolio import Portfolio as Portfolio
    from flwr_vertical_gmm.settings import DataSettings as DataSettings
    from flwr_vertical_gmm.settings import LayoutSettings as LayoutSettings
    from flwr_vertical_gmm.settings import ModelSettings as ModelSettings
    from flwr_vertical_gmm.settings import ProtocolSettings as ProtocolSettings
    from flwr_vertical_gmm.settings import RuntimeSettings as RuntimeSettings
    from flwr_vertical_gmm.settings import Settings as Settings
    from flwr_vertical_gmm.simulation.run import simulate as simulate

__version__ = "0.3.0"

_MODULES = {
    alias.name: str(statement.module)
    for statement in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
    if alias.asname
}
if not TYPE_CHECKING:  # Type checkers cannot work this list out, and go by the imports.
    __all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})

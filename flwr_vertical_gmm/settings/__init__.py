"""One typed settings object, so that each default is written once."""

from flwr_vertical_gmm.settings.data import DataSettings
from flwr_vertical_gmm.settings.groups import (
    ModelSettings,
    ProtocolSettings,
    RuntimeSettings,
    Settings,
)
from flwr_vertical_gmm.settings.layout import LayoutSettings

__all__ = [
    "DataSettings",
    "LayoutSettings",
    "ModelSettings",
    "ProtocolSettings",
    "RuntimeSettings",
    "Settings",
]

"""The protocols, as steps from payloads to payloads. Each folder exports its `PROTOCOL`."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.protocols.base import Protocol


@cache
def protocol_named(name: str) -> Protocol:
    known = [module.name for module in iter_modules(__path__) if module.ispkg]
    if name not in known:
        raise InputError(f"There is no protocol {name!r}. Choose from: {', '.join(known)}.")
    protocol: Protocol = import_module(f"{__name__}.{name}").PROTOCOL
    return protocol

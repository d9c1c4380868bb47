"""A reader for each protocol, in a module of that name which exports its `READER`."""

from importlib import import_module
from importlib.util import find_spec

from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.protocols import protocol_named


def reader_for(protocol: str) -> type[MessageReader]:
    protocol_named(protocol)
    if not find_spec(module := f"{__name__}.{protocol}"):
        raise InputError(f"The audit cannot read the protocol {protocol!r}. Add {module}.")
    reader: type[MessageReader] = import_module(module).READER
    return reader

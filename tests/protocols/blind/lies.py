"""Every way to alter, drop, reorder or replay one field of a message."""

import copy
from dataclasses import replace

import numpy as np

from flwr_vertical_gmm import wire


def lies_about(packet, sources):
    """The packets by what was done to which field. `sources` has requests to replay from."""
    request = wire.decode(packet.body)
    lies = {
        (path, kind): replace(packet, body=wire.encode(told))
        for path in paths(request)
        for kind in ("alter", "drop", "reorder", *sources)
        if (told := lie(request, sources.get(kind), path, kind))
    }
    for key in ("session", "purpose", "step", "part", "parts", "fetch"):
        lies[key, "alter"] = replace(packet, **{key: altered(getattr(packet, key))})
    return lies


def paths(value, path=()):
    """The place of every field, at every depth."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from paths(value[key], (*path, key))


def altered(value):
    if isinstance(value, bytes):
        middle = len(value) // 3
        return value[:middle] + bytes([value[middle] ^ 1]) + value[middle + 1 :]
    if isinstance(value, str):
        return value[:-1] + chr(ord(value[-1]) ^ 1)
    if isinstance(value, np.ndarray):
        return value + 3600
    if isinstance(value, bool | None):
        return not value
    return type(value)() if isinstance(value, dict | list) else value + 1


def lie(request, earlier, path, kind):
    """The request with one field changed, or None if that kind of change does not apply."""
    request = copy.deepcopy(request)
    parent, old = request, earlier
    try:
        for key in path[:-1]:
            parent = parent[key]
        if kind == "alter":
            parent[path[-1]] = altered(parent[path[-1]])
        elif kind == "drop":
            del parent[path[-1]]
        elif kind == "reorder":
            parent[path[-1]] = parent[path[-1]][::-1]
        else:
            for key in path:
                old = old[key]
            parent[path[-1]] = old
    except (KeyError, IndexError, TypeError):
        return None
    return request

"""Reading the JSON files of a run, each of which states its format's version."""

import json
from pathlib import Path
from typing import TypeVar

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.formats import as_dataclass, require_version

Content = TypeVar("Content")


def read_versioned(path: Path, shape: type[Content], latest: int, what: str) -> Content:
    """The file as the dataclass `shape`. `what` names it in an error."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
        if version <= latest:
            checked = as_dataclass(shape, content)
    except (ValueError, KeyError, TypeError, OverflowError):
        raise InputError(f"{path} is not a whole {what}. Simulate again.") from None
    require_version(path, version, latest)
    return checked

"""Reading the JSON files of a run, each of which states its format's version."""

import json
from pathlib import Path
from typing import TypeVar

from flwr_vertical_gmm.errors import InputError

Content = TypeVar("Content")


def read_versioned(path: Path, shape: type[Content], latest: int, what: str) -> Content:
    """The file as the dataclass `shape`. `what` names it in an error."""
    from pydantic import TypeAdapter

    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] <= latest:
            return TypeAdapter(shape).validate_python(content)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a whole {what}. Simulate again.") from None
    raise InputError(f"{path} is from a later release. Upgrade flwr-vertical-gmm to open it.")

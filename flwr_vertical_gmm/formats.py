"""What all stored formats and settings have in common: a version, and fields that are checked."""

from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from flwr_vertical_gmm.errors import InputError

T = TypeVar("T")


def require_version(path: str | Path, found: int, latest: int) -> None:
    """Refuse a file that a later release wrote."""
    if found > latest:
        raise InputError(
            f"{path} has format version {found}, from a later release. "
            "Upgrade flwr-vertical-gmm to open it."
        )


def as_dataclass(kind: type[T], fields: Any) -> T:
    """The dataclass `kind` from plain values. A fault is named by its key."""
    from pydantic import ValidationError  # Slow to import.

    try:
        checked: T = _adapter(kind).validate_python(fields)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
            raise cause from None
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            raise InputError(f"{key} is missing. Add it.") from None
        raise InputError(f"{key} cannot be {fault['input']!r}. {fault['msg']}.") from None
    return checked


@cache
def _adapter(kind: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(kind)

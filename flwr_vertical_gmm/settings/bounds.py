"""The check of a setting's range."""

from math import isfinite

from flwr_vertical_gmm.errors import InputError


def at_least(least: int, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isfinite(value) and value >= least):
            raise InputError(f"{name} cannot be {value}. Give {least} or more.")

"""The check of a setting's range."""

from math import isfinite

from flwr_vertical_gmm.errors import InputError


def at_least(least: int, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isfinite(value) and value >= least):
            raise InputError(f"{name} cannot be {value}. Give {least} or more.")


def require_noise_in_range(prefix: str, blur: float, min_error_left: float) -> None:
    """With more of either, nothing but noise would be shared."""
    for name, value, most in (("blur", blur, 10), ("min_error_left", min_error_left, 0.95)):
        if not 0 <= value <= most:
            raise InputError(f"{prefix}{name} cannot be {value}. Give a number from 0 to {most}.")

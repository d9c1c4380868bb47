"""The check of a setting's range."""

from math import isfinite

from flwr_vertical_gmm.errors import InputError

_MOST_SCENARIOS = 2000


def at_least(least: int, **values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isfinite(value) and value >= least):
            raise InputError(f"{name} cannot be {value}. Give {least} or more.")


def require_noise_in_range(prefix: str, blur: float, min_error_left: float) -> None:
    """With more of either, nothing but noise would be shared."""
    for name, value, most in (("blur", blur, 10), ("min_error_left", min_error_left, 0.95)):
        if not 0 <= value <= most:
            raise InputError(f"{prefix}{name} cannot be {value}. Give a number from 0 to {most}.")


def require_scenario_count(count: int) -> None:
    if not 0 <= count <= _MOST_SCENARIOS:
        raise InputError(f"scenarios cannot be {count}. Give 0 to {_MOST_SCENARIOS:,}.")


def require_refit_days(every: float | None, window: float | None) -> None:
    if every is None and window is not None:
        raise InputError("--refit-window needs --refit-every. Give both.")
    for flag, days in (("--refit-every", every), ("--refit-window", window)):
        if days is not None and not 0 < days <= 3650:
            raise InputError(f"{flag} cannot be {days}. Give days, up to 3650.")


def require_costs(short: float | None, long: float | None) -> None:
    if (short, long) != (None, None) and not all(e and 0 < e < float("inf") for e in (short, long)):
        raise InputError("Give both --cost-short and --cost-long, each above 0, per MWh.")

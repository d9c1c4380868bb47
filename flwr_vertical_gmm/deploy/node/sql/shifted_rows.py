"""Recognising the rows that release 0.2 stored in a server's local time.

They are known by their values, since the server's zone may have been changed since.
"""

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers

WIDEST_SHIFT = 14 * 3600
_SHIFTS = [each for each in range(-WIDEST_SHIFT, WIDEST_SHIFT + 1, 900) if each]


def any_shifted(
    times: Integers, values: Floats, stored_times: Integers, stored_values: Floats
) -> bool:
    """Whether a stored row repeats one of the file's under another issue time.

    All rows have one horizon, and the file's `times` rise.
    """
    # The table's columns may keep fewer digits than the file.
    digits = next((d for d in range(7) if (stored_values.round(d) == stored_values).all()), 7)

    def in_file(issued: Integers, quantiles: Floats) -> Flags:
        places = np.searchsorted(times, issued).clip(max=len(times) - 1)
        alike = np.isclose(quantiles, values[places], rtol=1e-6, atol=0.501 * 10.0**-digits)
        return np.asarray((times[places] == issued) & alike.all(axis=1))

    # A farm that stands still has the same forecast at any time, which proves nothing.
    odd = ~in_file(stored_times, stored_values) & (np.ptp(stored_values, axis=1) > 0)
    odd_times, odd_values = stored_times[odd], stored_values[odd]
    origins = np.sum([in_file(odd_times - shift, odd_values) for shift in _SHIFTS], axis=0)
    return bool((origins == 1).any())

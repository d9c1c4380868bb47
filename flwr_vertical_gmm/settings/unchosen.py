"""Defaults that can be told from the same number chosen on purpose.

`ModelSettings().n_components` is 2 for all arithmetic. But a fit may adapt it to the record, which
it never does to `ModelSettings(n_components=2)`.
"""


class UnchosenInt(int):
    pass


class UnchosenFloat(float):
    pass


def is_chosen(value: object) -> bool:
    return not isinstance(value, UnchosenInt | UnchosenFloat)

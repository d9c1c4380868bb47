"""Fraction bits and ring sizes, derived from bounds so that nothing can overflow.

After scaling, a column's mean square plus its `reg_covar` is at most 1, whatever the data. So
`sum_i |z_i|^2 <= I (D + 1)`, and that bounds every moment under any rotation. Times a form's
largest eigenvalue, it bounds each of the form's values and their sum over the rows.
"""

from math import ceil, frexp, log2
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Floats
from flwr_vertical_gmm.farm_columns import Table
from flwr_vertical_gmm.secure import reproducible
from flwr_vertical_gmm.secure.ring import Ring
from flwr_vertical_gmm.secure.rotation import ROTATION_BITS

DATA_BITS = 23
RESPONSIBILITY_BITS = 28
# A rotated product of two values.
PRODUCT_BITS = 2 * (DATA_BITS + ROTATION_BITS)
# What is opened carries noise up to 2^-NOISE_BITS, so that nobody holds an exact product.
NOISE_BITS = 40

# k-means has only linear steps. Its spare bits go to a finer rotation, which keeps distances so
# well that every run finds the same partition.
FINE_ROTATION_BITS = 40
LINEAR_BITS = DATA_BITS + FINE_ROTATION_BITS

# A form needs this many bits from its largest eigenvalue down to its last digit.
_FORM_BITS = 48
# Where `reg_covar` is below this part of a variance, forms can be steeper and get a prime more.
SHARP = 2.0**-21
# The least variance that the arithmetic tells from nothing, in scaled units.
RESOLUTION = 2.0**-38
WIDENED = (
    "A component was narrower than the blind protocol resolves, about a millionth of the columns' "
    "spread, and was widened to that. A larger reg_covar (--reg-covar) avoids it."
)

# No column of a farm's series has a larger variance than this.
_SERIES_VARIANCE = 16.0


def is_sharp(table: Table, reg_covar: float) -> bool:
    """Everyone learns this, so for a farm's series it follows from the settings alone."""
    widest = _SERIES_VARIANCE if table.views else table.values.var(axis=0).max()
    return bool(reg_covar < SHARP * widest)


def is_resolved(covariance: Floats) -> bool:
    """Whether it is wider than the arithmetic's noise. Every node must decide alike."""
    return reproducible.is_positive_definite(covariance - RESOLUTION * np.eye(len(covariance)))


class Precision(NamedTuple):
    """The rings for I rows and D columns."""

    rows: int
    width: int
    sharp: bool

    @property
    def product(self) -> Ring:
        """For the one product of a single component, which is neither weighted nor rotated."""
        return Ring.holding(2 * DATA_BITS + self._bound_bits)

    @property
    def moments(self) -> Ring:
        return Ring.holding(RESPONSIBILITY_BITS + PRODUCT_BITS + self._bound_bits)

    @property
    def forms(self) -> Ring:
        """Also the ring of the data's shares. The moments use its first primes."""
        least = Ring.holding(_FORM_BITS + PRODUCT_BITS + self._bound_bits + 1)
        return Ring(least.size + self.sharp)

    def form_bits(self, forms: Floats, other_bits: int) -> int:
        """The most fraction bits that the forms can have, with a bit to spare for differences."""
        # Whole numbers of 30 bits sum exactly, so nodes that each work this out agree.
        exponent = frexp(float(np.abs(forms).max()))[1]
        row_sums = np.ceil(np.ldexp(np.abs(forms), 30 - exponent)).sum(axis=-1)
        # No eigenvalue exceeds the largest row sum.
        steepest = int(row_sums.max()).bit_length() + exponent - 30
        return min(NOISE_BITS + 4, self.forms.bits - other_bits - self._bound_bits - steepest - 1)

    @property
    def _bound_bits(self) -> int:
        # The 1 % covers rounding and noise.
        return ceil(log2(1.01 * max(self.rows, 1) * (self.width + 1)))

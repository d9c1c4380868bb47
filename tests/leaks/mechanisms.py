"""Safeguards that no policy lifts, switched off. The product has no switch for any."""

from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.blind import forecast, setup
from flwr_vertical_gmm.protocols.blind.precision import SHARP


def public_start(patch):
    """No farm's secret goes into the starting partition."""
    patch.setattr(start, "start_part", lambda secret, seed: b"")


def a_bit_from_the_values(patch):
    """The bit that chooses the arithmetic's precision follows from the farm's variance."""

    def is_sharp(table, reg_covar):
        return bool(reg_covar < SHARP * table.values.var(axis=0).max())

    patch.setattr(setup, "is_sharp", is_sharp)


def no_noise_floor(patch):
    patch.setattr(forecast, "noise_units", lambda conditional, whole: conditional)


def the_same_noise_whoever_adds_it(patch):
    patch.setattr(forecast, "noise_question", lambda target, adders, missing: (target, *missing))


def partitions_drawn(patch):
    """Changes nothing. The list gets each partition, as every node knows it."""
    drawn, partition = [], start.partition
    patch.setattr(start, "partition", lambda *key: drawn.append(partition(*key)) or drawn[-1])
    return drawn

"""Safeguards that no policy lifts, switched off. The product has no switch for any."""

from flwr_vertical_gmm.disclosure import blur
from flwr_vertical_gmm.federation.node import training
from flwr_vertical_gmm.forecasting import capacity, training_table
from flwr_vertical_gmm.protocols import start
from flwr_vertical_gmm.protocols.blind import forecast, opening, setup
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
    for module in (forecast, opening):
        patch.setattr(module, "noise_units", lambda conditional, whole: conditional)


def the_same_noise_whoever_adds_it(patch):
    patch.setattr(forecast, "noise_question", lambda target, adders, missing: (target, *missing))


def revisions_added_up(patch):
    """A forecast's noise depends only on the sum of the farms' revision numbers."""
    question = forecast.Forecasting._question

    def added_up(phase, receiver, adders, case):
        words = (each for each in question(phase, receiver, adders, case) if each[:1] != "\0")
        return *words, str(phase.revisions[:, case.places[0]].sum())

    patch.setattr(forecast.Forecasting, "_question", added_up)


def no_check_of_the_model(patch):
    patch.setattr(training, "require_sound", lambda *_: None)


def any_columns_for_the_same_readings(patch):
    patch.setattr(training, "require_same_columns", lambda entry, earlier: None)


def the_same_blur_in_every_fit(patch):
    blurred, key = blur.blurred, bytes(32)
    patch.setattr(blur, "blurred", lambda values, variances, _: blurred(values, variances, key))


def capacity_judged_by_period(patch):
    def capacity_of(period):
        capacity.require_plausible_capacity(period)
        return capacity.capacity_of(period)

    patch.setattr(training_table, "require_plausible_capacity", lambda farm: None)
    patch.setattr(training_table, "capacity_of", capacity_of)


def partitions_drawn(patch):
    """Changes nothing. The list gets each partition, as every node knows it."""
    drawn, partition = [], start.partition
    patch.setattr(start, "partition", lambda *key: drawn.append(partition(*key)) or drawn[-1])
    return drawn


def models_as_opened(patch):
    """Changes nothing. The list gets each model as a node sees it, with the blur still on."""
    opened, taken_off = [], blur.taken_off
    patch.setattr(blur, "taken_off", lambda *model: opened.append(model[0]) or taken_off(*model))
    return opened


def rows_as_dealt(patch):
    """Changes nothing. The dictionary gets each node's latest slots and rows, by its name."""
    dealt, to_deal = {}, training.FitOwner.to_deal

    def noting(owner, rows, slots):
        dealt[name := owner._own.identity.name] = slots, to_deal(owner, rows, slots)
        return dealt[name][1]

    patch.setattr(training.FitOwner, "to_deal", noting)
    return dealt

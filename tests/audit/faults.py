"""Faults that a test can put into the blind protocol. The product has no switch for any."""

from dataclasses import replace

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.disclosure import rare_rows
from flwr_vertical_gmm.protocols.blind import blinding
from flwr_vertical_gmm.protocols.blind.blinding import Blinding
from flwr_vertical_gmm.protocols.gap_filling import Gaps
from flwr_vertical_gmm.secure import inverse, masking, rotation, sharing
from flwr_vertical_gmm.secure.channels import Channels
from flwr_vertical_gmm.secure.randomness import Stream, new_key


def no_seal(patch):
    patch.setattr(Channels, "seal", lambda self, receiver, step, fields: wire.encode(fields))
    patch.setattr(Channels, "open", lambda self, sender, step, sealed: wire.decode(sealed))


def no_mask(patch):
    patch.setattr(masking, "partners", lambda *_: [])


def no_offset(patch):
    patch.setattr(Blinding, "offsets", lambda self, ring, rows: np.zeros((ring.size, rows)))


def no_shuffle(patch):
    def in_order(self, plan):
        return np.arange(plan.components * plan.rows).reshape(plan.components, plan.rows)

    patch.setattr(Blinding, "shuffle", in_order)


def no_row_shuffle(patch):
    patch.setattr(Stream, "permutation", lambda self, size: np.arange(size))


def no_component_shuffle(patch):
    def in_order(self, count, size):
        return np.arange(size)[:, None].repeat(count, axis=1)

    patch.setattr(Stream, "permutations", in_order)


def no_rotation(patch):
    patch.setattr(
        blinding, "rotations", lambda key, count, width: np.tile(np.eye(width), (count, 1, 1))
    )


def one_rotation_for_all_components(patch):
    haar = blinding.rotations
    patch.setattr(
        blinding, "rotations", lambda key, count, width: haar(key, 1, width).repeat(count, axis=0)
    )


def the_same_rotations_in_every_step(patch):
    haar, key = blinding.rotations, new_key()
    patch.setattr(blinding, "rotations", lambda _, count, width: haar(key, count, width))


def the_same_shuffle_and_offsets_in_every_step(patch):
    stream = Blinding._stream
    patch.setattr(Blinding, "_stream", lambda self, purpose: stream(replace(self, step=0), purpose))


def too_low_a_degree(patch):
    deal = sharing.deal

    def lower(ring, secret, threshold, *more):
        return deal(ring, secret, threshold - 1, *more)

    patch.setattr(sharing, "deal", lower)


def plain_rotations(patch):
    patch.setattr(inverse, "draw_factors", lambda *size: rotation.haar(new_key(), *size))


def no_noise_on_draws(patch):
    noise = Gaps.draw_noise
    patch.setattr(Gaps, "draw_noise", lambda *given, own: 0 * noise(*given, own=own))


def no_flattening(patch):
    patch.setattr(rare_rows, "flattened", lambda values, least: values)

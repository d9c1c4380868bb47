"""One EM iteration's products and softmax on SecretFlow's SPU: ABY3, in its in-process simulator.

It runs in an environment of its own, with `spu==0.9.5`: `python speed_spu.py INPUT.npz`.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from spu import libspu
from spu.utils import frontend
from spu.utils.simulation import Simulator

PARTIES = 3


def iteration(z: jax.Array, forms: jax.Array) -> jax.Array:
    """Rows (I, W) and forms (J, W, W) to moments (J, W, W). Nothing is opened in between."""
    log_odds = jnp.stack([((z @ form) * z).sum(axis=1) for form in forms], axis=1)
    weights = jax.nn.softmax(log_odds, axis=1)
    return jnp.stack([(z * weight[:, None]).T @ z for weight in weights.T])


def main(path: str) -> None:
    given = np.load(path)
    inputs = given["z"].astype(np.float32), given["forms"].astype(np.float32)
    secret = [libspu.Visibility.VIS_SECRET] * len(inputs)
    program, _ = frontend.compile(
        frontend.Kind.JAX, iteration, inputs, {}, ["z", "forms"], secret, lambda _: ["moments"]
    )
    simulator = Simulator.simple(PARTIES, libspu.ProtocolKind.ABY3, libspu.FieldType.FM64)
    began = time.process_time()
    (moments,) = simulator(program, *inputs)
    seconds = (time.process_time() - began) / PARTIES
    error = np.abs(moments - given["moments"]).max() / np.abs(given["moments"]).max()
    print(json.dumps({"seconds": seconds, "error": float(error)}))


if __name__ == "__main__":
    main(sys.argv[1])

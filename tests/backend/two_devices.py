"""Run by a test: a float64 loop over a drifting target, with a legacy key, on two devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from scipy import special

import jaxnlme as nlme

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
SHIFTS = np.array([0.0, 0.02, 5.0])  # a first call, a small step, and a jump
ITEMS, DRAWS = 20, 50


def loop(key, shapes):
    def draw(key, shift, proposal=None):
        def log_gamma(x, shape):
            return shape * (x - shift) - jnp.exp(x - shift)

        options = {"draws": DRAWS, "thin": 3, "starts": 2, "refits": 1, "proposal": proposal}
        return nlme.sample_batch(key, log_gamma, jnp.zeros(ITEMS), shapes, **options)

    def step(proposal, inputs):
        x, info = draw(*inputs, proposal)
        return info.proposal, (x, info.reliable, info.proposal.mixture.components.mean[:, 0, 0])

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, key, 0.0)[1].proposal)
    return jax.lax.scan(step, none, (jax.random.split(key, len(SHIFTS)), SHIFTS))[1]


split = PartitionSpec("items")
mesh = Mesh(np.array(jax.devices()), ("items",))
program = jax.shard_map(jax.vmap(loop), mesh=mesh, in_specs=split, out_specs=split, check_vma=True)
shapes = np.linspace(4, 9, 4 * ITEMS).reshape(4, ITEMS)
keys = jax.random.split(jax.random.PRNGKey(0), 4)
lowered = jax.jit(program).lower(keys, shapes)
assert lowered.out_info[0].dtype == np.float64
assert lowered.out_info[0].shape == (4, len(SHIFTS), DRAWS, ITEMS)
if sys.argv[1] == "lower":
    sys.exit()

x, reliable, centres = map(np.asarray, lowered.compile()(keys, shapes))
assert reliable.all()
shapes = shapes[:, None, None]
z = (x - SHIFTS[:, None, None] - special.digamma(shapes)) / special.polygamma(1, shapes) ** 0.5
assert (abs(z.mean(axis=(0, 2, 3))) < 5 / np.sqrt(4 * ITEMS * DRAWS)).all()
assert (abs(z.var(axis=(0, 2, 3)) - 1) < 5 * np.sqrt(2.5 / (4 * ITEMS * DRAWS))).all()
assert (centres[:, 1] == centres[:, 0]).mean() > 0.95, "a small step keeps the proposals"
assert np.allclose(centres[:, 2] - centres[:, 0], 5, atol=0.1), "a jump makes them anew"

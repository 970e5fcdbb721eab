"""A small neural network inside a mixed model, trained with Optax on minibatches of subjects.

Simulated subjects follow one curve of unknown shape, each at a size of its own. The network learns
the shape, while the same gradient finds the spread of the sizes and the error.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxnlme as nlme

SUBJECTS, STEPS = 300, 500


class Curve(eqx.Module):
    """A `predict` with weights. Its arguments are filled by name, like those of a function."""

    network: eqx.nn.MLP

    def __call__(self, time, size):
        return size * jnp.exp(self.network(time / 2 - 3))


def two_peaks(time, size):
    return size * (1 + 2 * jnp.exp(-((time - 3) ** 2) / 3) + jnp.exp(-((time - 8) ** 2) / 4))


def simulate():
    times = np.sort(np.random.default_rng(0).uniform(0, 12, (SUBJECTS, 6)))
    design = pd.DataFrame({"id": np.repeat(np.arange(SUBJECTS), 6), "time": times.ravel()})
    truth = nlme.Model(two_peaks, {"size": nlme.LogNormal(1.0, 0.3)}, nlme.obs.Normal(additive=0.2))
    return nlme.simulate(truth, design, seed=0)


def train(key, data):
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=key)
    model = nlme.Model(
        Curve(network), {"size": nlme.LogNormal(1.0, omega=0.5)}, nlme.obs.Normal(additive=0.5)
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.06, STEPS))

    def loss(trained, key):
        model, logs = trained
        model = model.with_theta({name: jnp.exp(value) for name, value in logs.items()})
        total = nlme.marginal_log_likelihood(model, data, key, draws=512, batch_size=24)
        return -total / SUBJECTS

    def step(carry, key):
        trained, state = carry
        value, gradient = jax.value_and_grad(loss)(trained, key)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(trained, updates), state), value

    # Theta must stay positive, so Optax moves its logarithms, beside the model's weights.
    trained = model, {name: jnp.log(value) for name, value in model.theta.items()}
    start, keys = (trained, optimizer.init(trained)), jax.random.split(key, STEPS)
    ((model, logs), _), losses = jax.lax.scan(step, start, keys)
    return model.with_theta({name: jnp.exp(value) for name, value in logs.items()}), losses


if __name__ == "__main__":
    model, losses = train(jax.random.key(0), simulate())
    print(f"Loss for each subject: {losses[0]:.2f} at first, {losses[-50:].mean():.2f} at the end")
    print(f"omega {model.theta['omega_size']:.3f} (0.3), error {model.theta['additive']:.3f} (0.2)")
    times = np.arange(1.0, 12)
    learnt = jax.vmap(model.predict, (0, None))(times, model.theta["size"])
    print(pd.DataFrame({"true": two_peaks(times, 1.0), "learnt": learnt}, times).round(2).T)

"""Item response theory, with no table and no `Model`: `sample_batch` inside a training loop.

Each of 400 simulated pupils has an ability, and each question a difficulty and a discrimination.
By Fisher's identity, the gradient of the log-likelihood is that of the joint density, averaged over
draws of the abilities. Each step starts from the last one's proposals.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnlme as nlme

PUPILS, STEPS = 400, 80
TRUTH = {"difficulty": np.linspace(-1.5, 1.5, 12), "discrimination": np.tile([0.8, 1.3, 1.8], 4)}


def logdensity(questions, ability, correct):
    """Of one pupil: a standard normal ability, and a two-parameter logistic model."""
    logits = questions["discrimination"] * (ability - questions["difficulty"])
    return jnp.sum(correct * logits - jnp.log(1 + jnp.exp(logits))) - ability**2 / 2


def simulate():
    rng = np.random.default_rng(0)
    ability = rng.normal(size=PUPILS)
    logits = TRUTH["discrimination"] * (ability[:, None] - TRUTH["difficulty"])
    return ability, (rng.logistic(size=logits.shape) < logits).astype(np.float32)


@jax.jit
def train(key, answers):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, STEPS), b1=0.7)

    def draw(key, questions, proposal=None):
        target, initial = partial(logdensity, questions), jnp.zeros(PUPILS)
        # This density has one mode, and is near enough to a Gaussian: no more starts, no refits.
        options = {"draws": 64, "reference": 1.0, "starts": 0, "refits": 0}
        return nlme.sample_batch(key, target, initial, answers, proposal=proposal, **options)

    def loss(questions, abilities):
        of_pupils = jax.vmap(logdensity, (None, 0, 0))
        return -jax.vmap(of_pupils, (None, 0, None))(questions, abilities, answers).mean()

    def step(carry, key):
        questions, state, proposal = carry
        abilities, info = draw(key, questions, proposal)
        updates, state = optimizer.update(jax.grad(loss)(questions, abilities), state)
        carry = optax.apply_updates(questions, updates), state, info.proposal
        return carry, (abilities.mean(axis=0), info.reliable)

    questions = {"difficulty": jnp.zeros(12), "discrimination": jnp.ones(12)}
    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, key, questions)[1].proposal)
    start = questions, optimizer.init(questions), none
    (questions, *_), (means, reliable) = jax.lax.scan(step, start, jax.random.split(key, STEPS))
    return questions, means[-20:].mean(axis=0), reliable[-1]


if __name__ == "__main__":
    ability, answers = simulate()
    questions, estimated, reliable = train(jax.random.key(0), answers)
    for name, values in questions.items():
        print(f"{name}\n  true      {TRUTH[name].round(2)}")
        print(f"  estimated {np.array(values, float).round(2)}")
    print(f"{reliable.sum()} of {PUPILS} pupils are reliable")
    print(f"Correlation of true and estimated ability: {np.corrcoef(ability, estimated)[0, 1]:.2f}")

"""The backend: `sample_batch` against `sample`, and full Bayes against NumPyro's joint NUTS.

    python benchmarks/backend.py [batch] [bayes] [--subjects N] [--quick]

Both use the rich design (one compartment, oral, 11 observations a subject) in float64.
`sample_batch` gets the prior as its reference, as `sample` does. It is also timed without one, and
inside a `jit` that has XLA's default options. Joint NUTS gets the model written by hand, centred on
the subjects' parameters, which is its best form for these data. Its warm-up often ends on overlong
trajectories, so it is tried with several limits on their depth, and with a dense or a diagonal mass
matrix for theta. The best counts. `--white` times `to_numpyro`'s default form too.
"""

import argparse
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_value
from peers import DRAWS, Rate, device, effective_draws, time_sample, timed

import jaxnlme as nlme
from jaxnlme._demo import concentration, oral_model
from jaxnlme._devices import compiler_options

MODEL = oral_model()
NAMES = ("ka", "V", "k")
TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24])
DOSE = 100.0
TYPICAL, OMEGA = (np.array([MODEL.theta[pre + name] for name in NAMES]) for pre in ("", "omega_"))
PRIORS = {name: dist.LogNormal(np.log(value), 1.0) for name, value in MODEL.theta.items()}


def simulated(subjects: int) -> tuple[nlme.Dataset, np.ndarray]:
    """A study, and its observations as (subjects, times)."""
    ids = np.repeat(np.arange(subjects), len(TIMES))
    design = pd.DataFrame({"id": ids, "time": np.tile(TIMES, subjects), "dose": DOSE})
    data = nlme.simulate(MODEL, design, seed=0)
    return data, data.to_frame()["dv"].to_numpy().reshape(subjects, -1)


def logdensity(eta: Array, item: tuple[Array, Array]) -> Array:
    times, observed = item
    residuals = observed - concentration(times, DOSE, *(TYPICAL * jnp.exp(eta)))
    return -(jnp.sum(residuals**2) / MODEL.theta["additive"] ** 2 + jnp.sum((eta / OMEGA) ** 2)) / 2


def batch(subjects: int) -> None:
    data, observed = simulated(subjects)
    print(f"\nConditional draws: {subjects:,} subjects, one chain of {DRAWS:,}")
    whole = time_sample(MODEL, data)
    print(f"{'sample':<24}{whole}")
    inputs = {"initial": np.zeros((subjects, 3)), "data": (np.tile(TIMES, (subjects, 1)), observed)}
    key, call = jax.random.key(0), partial(nlme.sample_batch, logdensity=logdensity, draws=DRAWS)
    ways = {
        "sample_batch": partial(call, reference=OMEGA),
        "  with no reference": call,
        "  in a plain jit": jax.jit(partial(call, reference=OMEGA)),
    }
    for label, way in ways.items():
        (eta, _), seconds, compiling = timed(partial(way, key, **inputs))
        ess = effective_draws(np.asarray(eta).transpose(1, 2, 0)[:, :, None])
        rate = Rate(subjects, seconds, ess, compiling)
        target = "" if label.startswith(" ") else " (target 2 x)"
        print(f"{label:<24}{rate}")
        print(f"{'':<24}{whole.per_second / rate.per_second:>12.2f} x the time of sample{target}")


def theta_from_priors() -> dict[str, Any]:
    return {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}


def centred(times: Array, observed: Array) -> None:
    theta = theta_from_priors()
    with numpyro.plate("subjects", len(observed)):
        logs = [
            numpyro.sample(f"log_{name}", dist.Normal(jnp.log(theta[name]), theta[f"omega_{name}"]))
            for name in NAMES
        ]
    # With the subjects along the last axis, which is the faster layout on a CPU.
    mean = concentration(times.T, DOSE, *map(jnp.exp, logs))
    numpyro.sample("dv", dist.Normal(mean, theta["additive"]), obs=observed.T)


def time_kernel(label: str, kernel: Any, warmup: int, draws: int, *arguments: Any) -> np.ndarray:
    """The worst parameter's effective draws a second, without and with the warm-up."""
    begun = time.perf_counter()
    state = kernel.init(jax.random.key(0), warmup, None, arguments, {})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, arguments, {})
        steps = getattr(state, "nuts", state).num_steps
        return state, (jnp.stack([state.z[name] for name in PRIORS]), steps)

    run = jax.jit(lambda state: lax.scan(step, state, length=50)).lower(state)
    run = run.compile(compiler_options())
    compiling, seconds = time.perf_counter() - begun, []
    for length in (warmup, draws):
        begun, parts = time.perf_counter(), []
        for _ in range(length // 50):
            state, part = jax.block_until_ready(run(state))
            parts.append(part)
        seconds.append(time.perf_counter() - begun)
    logs, steps = (np.concatenate(part) for part in zip(*parts, strict=True))
    ess = effective_sample_size(logs[None])
    # The warm-up is paid once, so it is set against a run of the usual length.
    each = np.array([seconds[1] / draws, seconds[1] / draws + seconds[0] / DRAWS])
    rates = ess.min() / draws / each
    print(
        f"{label:<24}{rates[0]:>8.1f} effective draws/s, {rates[1]:.1f} with warm-up  (ESS "
        f"{ess.min():,.0f} of {draws:,} for {list(PRIORS)[ess.argmin()]}; {steps.mean():.0f} "
        f"leapfrogs and {each[0] * 1e3:.1f} ms a draw; warm-up {seconds[0]:.1f} s, compiling "
        f"{compiling:.1f} s)\n{'':<24}means {np.exp(logs).mean(axis=0).round(4)}"
    )
    return rates


def bayes(subjects: int, draws: int, white: bool) -> None:
    data, observed = simulated(subjects)
    warmup = 300
    print(f"\nFull Bayes: {subjects:,} subjects, one chain, {warmup} warm-up sweeps")
    ours = time_kernel("Gibbs", nlme.Gibbs(MODEL, data, PRIORS), warmup, 2 * draws)
    # Both start at the true theta, with typical subjects.
    start = MODEL.theta | {"eta_white": np.zeros((subjects, 3))}
    for name, eta in nlme.laplace(MODEL, data).eta.items():
        start[f"log_{name}"] = np.log(MODEL.theta[name]) + eta.to_numpy()
    nuts = partial(NUTS, init_strategy=init_to_value(values=start))
    arrays = jnp.tile(TIMES, (subjects, 1)), jnp.asarray(observed)
    peers = []
    for dense, depth in ((True, 7), (False, 8), (False, 7), (False, 6), (False, 5)):
        kernel = nuts(centred, dense_mass=dense and [tuple(PRIORS)], max_tree_depth=depth)
        label = f"NUTS, {'dense' if dense else 'diagonal'}, depth {depth}"
        peers.append(time_kernel(label, kernel, warmup, draws, *arrays))
    if white:
        joint = nlme.to_numpyro(MODEL, data)
        kernel = nuts(lambda: joint(theta_from_priors()))
        peers.append(time_kernel("joint NUTS, to_numpyro", kernel, warmup, draws))
    ratios = ours / np.max(peers, axis=0)
    print(f"{'':<24}{ratios[0]:>8.1f} x joint NUTS, {ratios[1]:.1f} x with warm-up (aim: 5 x)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="batch | bayes", help="by default, both")
    parser.add_argument("--subjects", type=int, help="10,000 for batch and 2,000 for bayes")
    parser.add_argument("--white", action="store_true", help="also time the non-centred form")
    parser.add_argument("--quick", action="store_true", help="200 subjects and short chains")
    arguments = parser.parse_args()
    sections = arguments.sections or ["batch", "bayes"]
    if set(sections) - {"batch", "bayes"}:
        parser.error("the sections are batch and bayes")
    subjects = arguments.subjects or (200 if arguments.quick else None)
    jax.config.update("jax_enable_x64", True)
    print(device())
    if "batch" in sections:
        batch(subjects or 10_000)
    if "bayes" in sections:
        bayes(subjects or 2000, 200 if arguments.quick else 500, arguments.white)


if __name__ == "__main__":
    main()

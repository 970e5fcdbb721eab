"""What can be shown without an accelerator: float32 is right, and every program lowers for one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scale_tools import (
    exact_quantiles,
    largest_array,
    launches,
    sample,
    small_model,
    small_study,
)
from studies import is_right

import jaxnlme as nlme
from jaxnlme import _devices
from jaxnlme._estimation import saem
from jaxnlme._sampling import auto

pytestmark = pytest.mark.filterwarnings("ignore::jaxnlme.ReliabilityWarning")
KERNELS = ["imh", "rwm", "mala", "amala", "hmc", "nuts"]
LONG = 10**6  # a warm-up


@pytest.fixture
def as_on_a_tpu(monkeypatch):
    """The programs and chunks that an accelerator gets, in float32 by default, on this device."""
    monkeypatch.setattr(_devices, "platform", lambda: "tpu")


def lowered(jitted, *arguments, **options):
    """The program for both platforms. `jax.export` itself refuses most host callbacks."""
    with _devices.precision(np.dtype("float32")):
        exported = jax.export.export(jitted, platforms=("cuda", "tpu"))(*arguments, **options)
    module = re.sub(r"loc\(.*", "", exported.mlir_module())
    assert not re.search(r"[x<]f64\b", module), "float64"
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", module), "host"
    products = [line for line in module.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products), "a product at reduced precision"
    return module


def lower_all(seen):
    """By name, each of the programs that were started."""
    distinct = {(launch.name, launch.jitted): launch for launch in seen}.values()
    return {launch.name: lowered(launch.jitted, *launch.arguments) for launch in distinct}


@pytest.mark.quick
def test_the_check_catches_what_it_looks_for():
    def widened(x):
        with jax.enable_x64():
            return jnp.exp(x.astype("float64")).astype("float32")

    one = np.ones((2, 2), np.float32)
    with pytest.raises(AssertionError, match="float64"):
        lowered(jax.jit(widened), one)
    with pytest.raises((NotImplementedError, AssertionError, ValueError), match=r"callback|host"):
        lowered(jax.jit(lambda x: jax.pure_callback(np.exp, x, x)), one)
    with pytest.raises(AssertionError, match="reduced precision"):
        lowered(jax.jit(lambda x: jnp.matmul(x, x, precision="default")), one)


def test_the_default_kernel_is_right_in_float32_and_lowers(as_on_a_tpu, monkeypatch):
    seen, table = launches(monkeypatch, run=True), small_study(20)
    posterior = nlme.sample(small_model(), table)
    assert posterior.draws["a"].dtype == np.float32
    assert is_right(posterior, exact_quantiles(table)).all()
    assert posterior.diagnostics["reliable"].all()
    assert {"_search", "_pilot", "_refit", "independent_chains"} <= lower_all(seen).keys()


@pytest.mark.parametrize(
    "kernel",
    ["imh", *(pytest.param(k, marks=pytest.mark.slow) for k in KERNELS[1:])],
)
def test_every_other_kernel_is_right_in_float32(kernel):
    """On subjects with one mode and no long ridge, as these kernels need."""
    table = small_study().query("id % 4 == 1")
    thin = 10 if kernel.endswith("mala") else 2
    posterior = nlme.sample(small_model(), table, kernel=kernel, dtype="float32", thin=thin)
    assert posterior.draws["a"].dtype == np.float32
    assert is_right(posterior, exact_quantiles(table)).all()


@pytest.mark.parametrize(
    "kernel", [pytest.param(k, marks=[pytest.mark.quick] * (k == "imh")) for k in KERNELS]
)
def test_a_kernel_lowers_as_one_program_that_stores_no_warm_up(as_on_a_tpu, monkeypatch, kernel):
    seen = launches(monkeypatch, run=False)
    sample(small_study(2), kernel=kernel, warmup=LONG, chunk=2)
    chains = [launch for launch in seen if "chains" in launch.name]
    assert len(chains) == 1  # so the host waits once, and not at each iteration
    assert largest_array(*lower_all(chains).values()) < LONG / 10


def test_local_moves_lower_and_store_no_warm_up(as_on_a_tpu, monkeypatch):
    seen = launches(monkeypatch, run=False)
    monkeypatch.setattr(auto, "_SLOWEST_INDEPENDENT", 0)
    with np.errstate(all="ignore"):
        sample(small_study(2), warmup=LONG)
    modules = lower_all([launch for launch in seen if "local" in launch.name])
    assert largest_array(modules["_local_chains"]) < LONG / 10


def test_mode_searches_and_likelihoods_lower(as_on_a_tpu, monkeypatch):
    seen = launches(monkeypatch, run=False)
    nlme.laplace(small_model(), small_study(), optimizer=optax.lbfgs(), curvature="observed")
    with np.errstate(all="ignore"):
        nlme.log_likelihood(small_model(), small_study(), method="quadrature")
    assert {"_search", "_observed", "_quadrature"} <= lower_all(seen).keys()


DOSES = pd.DataFrame(
    {
        "id": 1,
        "time": [0, 1, 12, 13, 20],
        "amt": [100, 0, 50, 0, 0],
        "ss": [1, 0, 0, 0, 0],
        "ii": [12, 0, 0, 0, 0],
        "rate": [0, 0, 25, 0, 0],
        "dv": [None, 9, None, 8, 6],
    }
)


def ode(**options):
    def rhs(central, CL, V):
        return {"central": -CL / V * central}

    return nlme.ODE(rhs, ["central"], lambda central, V: central / V, **options)


@pytest.mark.parametrize(
    ("predict", "others"),
    [
        pytest.param(nlme.pk.linear, {"ka": 1.0, "Q": 2.0, "V2": 20.0, "lag": 0.5}, id="pk.linear"),
        pytest.param(ode, {}, id="ODE"),
        pytest.param(lambda: ode(solver="stiff"), {}, id="stiff", marks=pytest.mark.slow),
    ],
)
def test_dosed_models_lower(as_on_a_tpu, monkeypatch, predict, others):
    laws = {"CL": nlme.LogNormal(1.0, 0.3), "V": nlme.LogNormal(10.0, 0.2)}
    laws |= {name: nlme.LogNormal(value) for name, value in others.items()}
    seen = launches(monkeypatch, run=False)
    sample(DOSES, nlme.Model(predict(), laws, nlme.obs.Normal(proportional=0.1)), kernel="imh")
    assert {"_search", "independent_chains"} <= lower_all(seen).keys()


@pytest.mark.parametrize("kernel", ["imh", "rwm"])
def test_saem_lowers_as_one_program(as_on_a_tpu, monkeypatch, kernel):
    program = saem.program

    def lower(*settings):
        def run(*arguments):
            raise StopAtSaem(lowered(program(*settings), *arguments))

        return run

    launches(monkeypatch, run=False)
    monkeypatch.setattr(saem, "program", lower)
    with pytest.raises(StopAtSaem) as stopped:
        nlme.fit(small_model(), small_study(), kernel=kernel, iterations=(1200, 34))
    # It holds the five terms of theta after every iteration.
    assert max(map(int, re.findall(r"tensor<(\d+)x5xf32>", stopped.value.args[0]))) >= 1234


class StopAtSaem(Exception):
    pass

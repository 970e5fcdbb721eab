import subprocess
import sys

import pandas as pd
import pytest

import jaxnlme as nlme
from jaxnlme._cli import main

MODEL = """\
import jax.numpy as jnp
import jaxnlme as nlme

def concentration(time, dose, ka, V, k):
    return dose * ka / (V * (ka - k)) * (jnp.exp(-k * time) - jnp.exp(-ka * time))

laws = {"ka": (1.0, 0.5), "V": (8.0, 0.2), "k": (0.01, 0.3)}
parameters = {name: nlme.LogNormal(*law) for name, law in laws.items()}
model = nlme.Model(concentration, parameters, nlme.obs.Normal(additive=0.71))
"""


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


def test_sample_on_the_real_warfarin_file(shared, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    data, out = shared / "warfarin" / "warfarin_pk.csv", tmp_path / "out"
    done = python("-m", "jaxnlme", "sample", tmp_path / "model.py", data, "--out", out)
    assert done.returncode == 0, done.stderr
    summary = pd.read_csv(out / "summary.csv", index_col=["id", "parameter"])
    assert summary.loc[(12, "V"), "q0.5"] == pytest.approx(7.08, abs=0.03)
    assert pd.read_csv(out / "diagnostics.csv")["reliable"].sum() == 32
    assert nlme.load(out / "posterior.nc").draws["V"].shape == (4, 1000, 32)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (MODEL.replace("0.2)", "-0.2)"), "model.py, line 9: omega_V is -0.2"),
        (MODEL.replace("dose", "amount_given"), "'amount_given' is neither"),
        (MODEL.replace("jnp.exp(-k ", "exp(-k "), "model.py, line 5: NameError"),
        (MODEL.replace("0.01", "1.0"), "NaN or infinite at the typical values"),
        (MODEL.replace("model =", "other ="), "must define `model"),
        ("def f(:", "model.py, line 1"),
        (None, "no model file"),
    ],
)
def test_a_fault_is_one_message_and_a_failing_exit(tmp_path, capsys, model, words):
    if model is not None:
        (tmp_path / "model.py").write_text(model)
    (tmp_path / "data.csv").write_text("id,time,dose,dv\n1,1,100,5\n")
    paths = [str(tmp_path / name) for name in ("model.py", "data.csv", "out")]
    assert main(["sample", *paths[:2], "--out", paths[2]]) == 1
    error = capsys.readouterr().err
    assert words in error
    assert "Traceback" not in error


def test_the_demo_says_that_it_is_simulated_and_saves_its_plot(tmp_path, capsys):
    assert main(["demo", "--subjects", "30", "--kernel", "imh", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "effective draws a second" in printed
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.quick
def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "jaxnlme", "--help")
    assert "demo" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxnlme._cli.sample" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.quick
def test_every_public_name_loads():
    for name in nlme.__all__:
        assert getattr(nlme, name).__doc__, name

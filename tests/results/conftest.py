import jax
import pytest

_SETTING = "jax_disable_most_optimizations"


@pytest.fixture(autouse=True, scope="module")
def unoptimised():
    """The studies here are tiny, so compiling is nearly all of their time."""
    was = jax.config.read(_SETTING)
    jax.config.update(_SETTING, True)
    yield
    jax.config.update(_SETTING, was)

import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compiling(request):
    """These tests compile many programs to run each once. The slow ones use all optimisations."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", "slow" not in request.keywords)
    yield
    jax.config.update("jax_disable_most_optimizations", before)

import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

COMPILE_BOUND = ("observations", "results")


def pytest_configure(config):
    """JAX 0.10 has an older code generator, which takes a third less time over the short tests."""
    if jax.__version_info__ < (0, 11) and config.getoption("markexpr") == "not slow":
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is kept outside the repository for its licences."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) are not here")
    return folder


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so workers and subprocesses share its results."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def quick_compiling(request):
    """Where programs are large and run once, on tiny data. The slow tests use all optimisations."""
    setting = "jax_disable_most_optimizations"
    before = jax.config.read(setting)
    long = any("slow" in item.keywords for item in request.session.items)
    jax.config.update(setting, request.path.parent.name in COMPILE_BOUND and not long)
    yield
    jax.config.update(setting, before)

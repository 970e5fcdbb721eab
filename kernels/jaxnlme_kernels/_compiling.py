"""The options with which XLA compiles our programs for a CPU."""

from typing import Any

import jax

# Options that XLA calls experimental are given only to versions of JAX that are known to take them.
IS_TESTED_JAX = jax.__version_info__ <= (0, 12, 1)


def cpu_options() -> dict[str, Any]:
    """For an outermost `jit`.

    Left alone, XLA uses half the width of a CPU that has AVX-512. And it hands sums to a library,
    with all that leads up to them, which takes three times as long over a few records.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if IS_TESTED_JAX:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options

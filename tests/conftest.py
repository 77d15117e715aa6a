import gc
import os
from pathlib import Path

import jax
import pytest

from trainer.runtime.machines.cluster import LOOP_OPTIONS

jax.config.update("jax_num_cpu_devices", 4)
# Compilations are cached here, for this process and the commands it starts, and not in the user's home.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "user")
# On tiny tables, tracing and compiling take most of the time. So garbage is collected less often, and LLVM skips its
# slowest passes. It still vectorises: without that, a step runs seven times slower.
gc.set_threshold(100_000, 20, 20)
QUICK_LLVM = (
    "-fast-isel",
    "-regalloc=fast",
    "-optimize-regalloc=false",
    "-enable-misched=false",
    "-disable-lsr",
    "-disable-cgp",
    "-enable-epilogue-vectorization=false",
    "xla_cpu_disable_slp_vectorizer",
)
os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options={','.join(LOOP_OPTIONS + QUICK_LLVM)}"
jax.devices()  # all four start now, before a test asks for fewer

QUICK_FOLDERS = ("tests/cli/", "tests/data/", "tests/decisions/", "tests/price_tests/", "tests/simulation/")
# These run their programs on a few numbers, and call no `fit`, whose compiled step other tests would inherit.
UNOPTIMISED = (
    "tests/inference/series/",
    "tests/inference/test_against_dense.py",
    "tests/inference/test_linalg.py",
    "tests/inference/test_nuts.py",
    "tests/inference/test_step.py",
    "tests/models/likelihoods/",
)


@pytest.fixture(scope="module", autouse=True)
def optimiser(request):
    jax.config.update("jax_disable_most_optimizations", request.node.nodeid.startswith(UNOPTIMISED))


def pytest_collection_modifyitems(items):
    """Folders that fit no model come last, so that no worker is left alone with a long file."""
    items.sort(key=lambda item: item.nodeid.startswith(QUICK_FOLDERS))

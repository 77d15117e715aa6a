import gc
import os
from pathlib import Path

import jax

jax.config.update("jax_num_cpu_devices", 4)
# Compilations are cached here, for this process and the commands it starts, and not in the user's home.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "user")
# On tiny tables, tracing and compiling take most of the time. So this process collects garbage less often and skips the
# optimiser. The commands that tests start compile as users' do.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_disable_most_optimizations", True)

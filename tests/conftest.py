import os
from pathlib import Path

import jax

jax.config.update("jax_num_cpu_devices", 4)
# Compilations are cached here, for this process and the commands it starts, and not in the user's home.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "user")

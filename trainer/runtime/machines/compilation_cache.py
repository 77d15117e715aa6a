"""Where compiled programs are kept between runs, and when they must not be."""

import contextlib
import logging
import os
import stat
import sys
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from trainer.runtime.machines.mounts import never_a_url

log = logging.getLogger("trainer")


def use_compilation_cache(setting: str | None) -> None:
    """Call it once JAX has found its devices, and before it compiles anything for them."""
    if jax.process_count() > 1 and jax.default_backend() == "gpu":
        # XLA shares the tuning of GPU kernels among the processes. One that found the program in its cache would skip
        # its share, and the others would wait a day for it. Caches do differ, as only the first process writes.
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()
        return
    if setting is None or (setting == "auto" and jax.config.values["jax_compilation_cache_dir"]):
        return
    with contextlib.suppress(OSError, RuntimeError):  # no writable home: compile every time
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "demand-trainer" if setting == "auto" else Path(setting).expanduser().resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(folder):
            log.warning(
                f"Compiled programs are not kept in {folder}: other users can write there, and could run code as you. "
                "Set cluster.compilation_cache to a folder that only you can write in."
            )
        elif os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(never_a_url(folder)))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def is_private(folder: Path) -> bool:
    """Whether only root, this user and this user's primary group can write in it."""
    if sys.platform == "win32":  # its permissions are not in the mode
        return True
    status = folder.stat()
    strangers = stat.S_IWOTH | (0 if status.st_gid == os.getegid() else stat.S_IWGRP)
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & strangers

"""The command's cache of compiled programs."""

import os
from pathlib import Path

import jax


def use_compile_cache() -> None:
    """Keeps compiled programs in ~/.cache/esjax, so that a later process need not compile them.

    Call it before the first simulation. It changes JAX's settings for the whole process, but leaves
    a cache folder that you have set yourself.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "esjax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home to write to: compile each time
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

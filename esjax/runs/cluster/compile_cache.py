"""The command's cache of compiled programs."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"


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
    _repair_on_warning(Path(jax.config.values["jax_compilation_cache_dir"]))


def _repair_on_warning(folder: Path) -> None:
    """Makes JAX's warning about a damaged cache entry remove that entry.

    A killed process can leave an entry cut short, and JAX never writes over one. The warning comes
    before the program is compiled, so an entry that is removed then is written anew.
    """
    show = warnings.showwarning

    def remove_or_show(message: Any, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not (unreadable and _remove_damaged(folder, unreadable[1])):
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = remove_or_show


def _remove_damaged(folder: Path, program: str) -> bool:
    """Removes a program's cache entries that cannot be decompressed, and says if there were any.

    JAX's warning names only the program, which has an entry for each shape of its arguments.
    """
    removed = False
    with contextlib.suppress(ImportError, OSError):
        # Only JAX knows which compression it chose.
        from jax._src.compilation_cache import decompress_executable

        for entry in folder.glob(f"{program}-*-cache"):
            stored = entry.read_bytes()
            with contextlib.suppress(Exception):  # each compression has an error of its own
                if decompress_executable(stored):
                    continue
            entry.unlink()
            removed = True
    return removed

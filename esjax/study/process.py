"""Setting up JAX for a process that esjax has to itself. Importing esjax does none of this."""

import os
from pathlib import Path

import jax

from esjax.arrays import checks


def configure(
    devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """One CPU device for each core, a compilation cache, and the other hosts if there are any.

    Whatever the user has set through JAX's own environment variables stands.
    """
    cluster = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    missing = [flag for flag, value in cluster.items() if value is None]
    if 0 < len(missing) < len(cluster):
        raise checks.InputError(f"{missing[0]}: is missing; give all of {', '.join(cluster)}")
    if not missing:
        checks.count("--process-id", process_id, 0, checks.count("--processes", processes) - 1)
        if not str(coordinator).rpartition(":")[2].isdecimal():
            raise checks.refuse("--coordinator", "HOST:PORT", coordinator)

    preset = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", checks.count("--devices", devices, high=1024))
    elif not preset:
        jax.config.update("jax_num_cpu_devices", _cores())
    if not jax.config.values["jax_compilation_cache_dir"]:
        _use_cache()
    if not missing:
        jax.distributed.initialize(coordinator, processes, process_id)
    elif under_slurm():
        jax.distributed.initialize()


def under_slurm() -> bool:
    """Whether `srun` started this process as one of several."""
    return "SLURM_STEP_NODELIST" in os.environ and os.environ.get("SLURM_NTASKS", "1") != "1"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _use_cache() -> None:
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "esjax"
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home to write to: compile each time
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)

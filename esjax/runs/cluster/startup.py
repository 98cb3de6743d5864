"""Setting up JAX for a process that esjax has to itself. Importing esjax does none of this."""

import collections
import os
from typing import Any

import jax

from esjax.arrays import checks
from esjax.runs.cluster import compile_cache, slurm


def configure(
    devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> list[str]:
    """One CPU device for each core, a compilation cache, and the other hosts if there are any.

    Whatever the user has set through JAX's own environment variables stands. The result is
    what the user should be told.
    """
    cluster = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    missing = [flag for flag, value in cluster.items() if value is None]
    if 0 < len(missing) < len(cluster):
        raise checks.InputError(f"{missing[0]}: is missing; give all of {', '.join(cluster)}")
    if not missing:
        checks.count("--process-id", process_id, 0, checks.count("--processes", processes) - 1)
        if not str(coordinator).rpartition(":")[2].isdecimal():
            raise checks.refuse("--coordinator", "HOST:PORT", coordinator)
    configure_alone(devices)
    if missing and not under_slurm():
        return []
    notes: list[str] = []
    gpus = slurm.own_gpus(notes.append)
    own: dict[str, Any] = {} if gpus is None else {"local_device_ids": gpus}
    jax.distributed.initialize(*(() if missing else (coordinator, processes, process_id)), **own)
    counts = collections.Counter(device.process_index for device in jax.devices()).values()
    if min(counts) != max(counts):
        raise checks.InputError(
            f"devices: the processes have from {min(counts)} to {max(counts)}, and need the same "
            "number; set --devices, or under Slurm --gpus-per-node"
        )
    kind = jax.default_backend().upper()
    return [f"{len(counts)} processes, with {max(counts)} {kind} devices each", *notes]


def configure_alone(devices: int | None = None) -> None:
    """`configure`, for work that one process does by itself."""
    flags = os.environ.get("XLA_FLAGS", "")
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", checks.count("--devices", devices, high=1024))
    elif jax.config.values["jax_num_cpu_devices"] <= 0 and "device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", _cores())
    compile_cache.use()


def under_slurm() -> bool:
    """Whether `srun` started this process as one of several."""
    return slurm.is_task() and os.environ.get("SLURM_NTASKS", "1") != "1"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Setting up JAX for a process that esjax has to itself. Importing esjax does none of this."""

import collections
import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from esjax.arrays import checks
from esjax.runs.cluster import compile_cache, slurm

_CUDA = "install the cuda extra, or cuda12 for a V100 or a driver older than 580"


def configure(
    devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> list[str]:
    """Sets up a CPU device for each core, a compilation cache, and any other hosts.

    Settings in JAX's own environment variables take precedence. Returns notes for the user.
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
    if missing and not slurm.has_peers():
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
    """Sets up the CPU devices and the compilation cache of a process that has no peers."""
    flags = os.environ.get("XLA_FLAGS", "")
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", checks.count("--devices", devices, high=1024))
    elif jax.config.values["jax_num_cpu_devices"] <= 0 and "device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", _cores())
    compile_cache.use_compile_cache()


def chosen_device(platform: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which all work runs on the devices of a platform, if one is named."""
    if platform is None:
        return contextlib.nullcontext()
    try:
        jax.devices(platform)
    except RuntimeError:
        raise checks.InputError(f"--device: JAX finds no {platform.upper()}; {_CUDA}") from None
    return jax.default_device(platform)


def unused_gpu(driver: Path = Path("/proc/driver/nvidia/gpus")) -> list[str]:
    """A note if the machine has an NVIDIA GPU that JAX does not use, and the user did not hide."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or jax.config.values["jax_platforms"] or jax.default_backend() != "cpu":
        return []
    has_gpu = any(driver.glob("*"))
    return [f"this machine has an NVIDIA GPU that JAX does not use; {_CUDA}"] if has_gpu else []


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

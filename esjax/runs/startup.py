"""Setting up JAX for a process that esjax has to itself: devices, hosts and the compile cache.

Importing esjax does none of this.
"""

import collections
import contextlib
import os
import re
from collections.abc import Callable
from pathlib import Path

import jax

from esjax.arrays import checks

_CUDA = "install the cuda extra, or cuda12 for a V100 or a driver older than 580"
# With either of these, each task sees only its own GPUs.
_GPU_BINDINGS = {"SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU"}
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # such as the step of the shell that `salloc` opens


def use_compile_cache() -> None:
    """Keeps compiled programs in ~/.cache/esjax, so that a later process need not compile them.

    Call it before the first simulation. It changes JAX's settings for the whole process, but leaves
    a cache folder that you have set yourself.
    """
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # no home to write to: compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "esjax"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def configure(devices: int | None = None) -> None:
    """Sets up a CPU device for each core and the compile cache, unless JAX's own variables do."""
    flags = os.environ.get("XLA_FLAGS", "")
    if devices is not None:
        jax.config.update("jax_num_cpu_devices", checks.count("--devices", devices, high=1024))
    elif jax.config.values["jax_num_cpu_devices"] <= 0 and "device_count" not in flags:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        jax.config.update("jax_num_cpu_devices", cores or 1)
    use_compile_cache()


def join_hosts(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> list[str]:
    """Joins the other processes that these flags or Slurm name, and gives notes for the user."""
    flags = {"--coordinator": coordinator, "--processes": processes, "--process-id": process_id}
    missing_flags = [flag for flag, value in flags.items() if value is None]
    if not missing_flags:
        checks.count("--process-id", process_id, 0, checks.count("--processes", processes) - 1)
        if not str(coordinator).rpartition(":")[2].isdecimal():
            raise checks.refuse("--coordinator", "HOST:PORT", coordinator)
    elif len(missing_flags) < len(flags):
        raise checks.InputError(f"{missing_flags[0]}: is missing; give all of {', '.join(flags)}")
    elif not _has_slurm_peers():
        return []
    notes: list[str] = []
    gpus = _slurm_gpus(notes.append)
    jax.distributed.initialize(coordinator, processes, process_id, local_device_ids=gpus)
    counts = collections.Counter(device.process_index for device in jax.devices()).values()
    if min(counts) != max(counts):
        raise checks.InputError(
            f"devices: the processes have from {min(counts)} to {max(counts)}, and "
            "need the same number; set --devices, or under Slurm --gpus-per-node"
        )
    kind = jax.default_backend().upper()
    return [f"{len(counts)} processes, with {max(counts)} {kind} devices each", *notes]


def _has_slurm_peers() -> bool:
    """Whether `srun` started this process as one of several, which JAX will wait for.

    An interactive shell has the variables of a job with several tasks too, but is alone in it.
    """
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")
    step = os.environ.get("SLURM_STEP_ID", "")
    is_special = step.isdecimal() and int(step) >= _FIRST_SPECIAL_STEP
    if "SLURM_STEP_NODELIST" not in os.environ or tasks == "1" or is_special:
        return False
    if "SLURM_PTY_PORT" not in os.environ:
        return True
    # Tasks inherit that variable from the shell of `srun --pty`, but do not read its terminal.
    try:
        return not os.readlink(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0").startswith("/dev/pts")
    except (KeyError, OSError):
        return False


def _slurm_gpus(note: Callable[[str], None]) -> list[int] | None:
    """This task's indices among the visible GPUs: [] for all, or None to let JAX choose.

    JAX's own choice is the index of the task on its node, even if the task sees fewer GPUs.
    """
    # Such as "2(x3),1". The busiest node sets the share, since all tasks need the same number.
    tasks_by_node = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if not tasks_by_node or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks = max(map(int, tasks_by_node))
    if tasks == 1 or _GPU_BINDINGS & os.environ.keys():
        return []
    num_gpus = len(re.findall("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    per_task, rank = num_gpus // tasks, int(os.environ.get("SLURM_LOCALID", 0))
    if not per_task:  # more tasks than GPUs, so they share
        return [rank % num_gpus] if num_gpus else None
    if num_idle := num_gpus - per_task * min(map(int, tasks_by_node)):
        note(
            f"up to {num_idle} of a node's {num_gpus} GPUs stay idle, since all tasks take equal "
            "shares; use --ntasks-per-node=1"
        )
    return list(range(rank * per_task, (rank + 1) * per_task))


def unused_gpu(driver: Path = Path("/proc/driver/nvidia/gpus")) -> list[str]:
    """A note if the machine has an NVIDIA GPU that JAX does not use, and the user did not hide."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or jax.config.values["jax_platforms"] or jax.default_backend() != "cpu":
        return []
    has_gpu = any(driver.glob("*"))
    return [f"this machine has an NVIDIA GPU that JAX does not use; {_CUDA}"] if has_gpu else []


def chosen_device(platform: str | None) -> contextlib.AbstractContextManager[object]:
    """A context in which all work runs on the devices of a platform, if one is named."""
    if platform is None:
        return contextlib.nullcontext()
    try:
        jax.devices(platform)
    except RuntimeError:
        raise checks.InputError(f"--device: JAX finds no {platform.upper()}; {_CUDA}") from None
    return jax.default_device(platform)

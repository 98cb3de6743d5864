"""Which of its node's GPUs a Slurm task takes. JAX by itself gives each task one."""

import os
import re
from collections.abc import Callable


def is_task() -> bool:
    """Whether `srun` started this process."""
    return "SLURM_STEP_NODELIST" in os.environ


def own_gpus(note: Callable[[str], None]) -> list[int] | None:
    """Places among the visible GPUs: [] for all of them, or None to leave the choice to JAX."""
    # Such as "2(x3),1". The busiest node sets the share, since all tasks need the same number.
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if not (is_task() and counts) or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks = max(map(int, counts))
    if tasks == 1 or "SLURM_GPUS_PER_TASK" in os.environ:  # it sees only its own
        return []
    visible = len(re.findall("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    if visible < tasks:
        return None
    share, place = visible // tasks, int(os.environ.get("SLURM_LOCALID", 0))
    if idle := visible - share * min(map(int, counts)):
        note(
            f"up to {idle} of a node's {visible} GPUs stay idle, since all tasks take equal "
            "shares; use --ntasks-per-node=1"
        )
    return list(range(place * share, (place + 1) * share))

"""Whether a Slurm task has peers, and which of its node's GPUs it takes."""

import os
import re
from collections.abc import Callable

_BOUND = {"SLURM_GPUS_PER_TASK", "SLURM_NTASKS_PER_GPU"}  # each task then sees only its own GPUs
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # such as the step of the shell that `salloc` opens


def is_task() -> bool:
    """Whether `srun` started this process."""
    return "SLURM_STEP_NODELIST" in os.environ


def has_peers() -> bool:
    """Whether `srun` started this process as one of several, which JAX will wait for.

    An interactive shell has the variables of a job with several tasks too, but is alone in it.
    """
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")
    step = os.environ.get("SLURM_STEP_ID", "")
    is_special = step.isdecimal() and int(step) >= _FIRST_SPECIAL_STEP
    return is_task() and tasks != "1" and not (is_special or _is_pty_shell())


def _is_pty_shell() -> bool:
    """Whether the task is `srun --pty`'s. The tasks that it starts inherit its variables."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        return os.readlink(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0").startswith("/dev/pts")
    except (KeyError, OSError):
        return True


def own_gpus(note: Callable[[str], None]) -> list[int] | None:
    """This task's indices among the visible GPUs: [] for all, or None to let JAX choose.

    JAX's own choice is the index of the task on its node, even if the task sees fewer GPUs.
    """
    # Such as "2(x3),1". The busiest node sets the share, since all tasks need the same number.
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if not (is_task() and counts) or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks = max(map(int, counts))
    if tasks == 1 or _BOUND & os.environ.keys():
        return []
    visible = len(re.findall("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    share, place = visible // tasks, int(os.environ.get("SLURM_LOCALID", 0))
    if not share:
        return [place % visible] if visible else None
    if idle := visible - share * min(map(int, counts)):
        note(
            f"up to {idle} of a node's {visible} GPUs stay idle, since all tasks take equal "
            "shares; use --ntasks-per-node=1"
        )
    return list(range(place * share, (place + 1) * share))

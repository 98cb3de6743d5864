"""The memory budget for all computations: half of what the device has, or ESJAX_MEMORY_GB."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from esjax.arrays import placement
from esjax.arrays.checks import InputError, magnitude, refuse

_granted = jax.make_user_context(None)  # part of jit's cache key
_cap: contextvars.ContextVar[int | None] = contextvars.ContextVar("cap", default=None)


def limit() -> int:
    """The bytes that a computation may use, on one accelerator or on the whole CPU."""
    return _setting() or (_card_bytes() or _host_bytes()) // 2


def budget() -> int:
    """The bytes for the code being traced: what `grant` has set, or its device's share."""
    if _granted.value is not None:
        return _granted.value
    return limit() // (_local_count() if placement.platform() == "cpu" else 1)


def grant(size: int) -> contextlib.AbstractContextManager[Any]:
    """A context that sets the `budget` of the code that is traced inside it."""
    return _granted(max(size, 0))


def size_of(tree: object) -> int:
    """The bytes in a tree of arrays or of their shapes."""
    leaves = jax.tree.leaves(tree)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves if hasattr(leaf, "dtype"))


def room(sharded: bool = False) -> int:
    """The limit, in bytes, for arrays that are held on the host as well as on the device.

    If they are `sharded`, each of this process's accelerators holds a part.
    """
    cards = _local_count() if sharded and placement.platform() != "cpu" else 1
    # The host's memory caps the devices' total, unless the user has set the limit.
    most_bytes = cards * limit() if _setting() else min(cards * limit(), _host_bytes() // 2)
    return min(most_bytes, _cap.get() or most_bytes)


@contextlib.contextmanager
def at_most(size: int | None) -> Iterator[None]:
    """A context in which `room` is at most `size` bytes. None sets no such limit."""
    token = _cap.set(size)
    try:
        yield
    finally:
        _cap.reset(token)


def check_fits(name: str, what: str, size: int, remedy: str, sharded: bool = False) -> None:
    """Refuses work that needs more bytes than there is `room` for."""
    if size > (most_bytes := room(sharded)):
        gigabytes = f"{size / 1e9:.3g}" if size < 1e300 else magnitude(size // 10**9)
        raise InputError(
            f"{name}: {what} would need {gigabytes} GB of memory, and the limit is "
            f"{most_bytes / 1e9:.3g} GB; {remedy}"
        )


def _setting() -> int | None:
    """The bytes that ESJAX_MEMORY_GB allows, or None if it is not set."""
    if not (text := os.environ.get("ESJAX_MEMORY_GB")):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if (size := int(float(text) * 1e9)) > 0:
            return size
    raise refuse("ESJAX_MEMORY_GB", "a number of gigabytes", text)


def _local_count() -> int:
    """How many of the devices in use belong to this process."""
    return max(1, placement.device_count() // jax.process_count())


def _card_bytes() -> int:
    """An accelerator's memory, of which JAX's pool is three quarters. It is 0 for a CPU."""
    stats = jax.local_devices()[0].memory_stats() if placement.platform() != "cpu" else None
    return (stats or {}).get("bytes_limit", 0) * 4 // 3


def _host_bytes() -> int:
    """The memory of the machine, or of its container if that has less."""
    try:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        machine = 8 * 10**9
    return min([machine, *container_limits()])


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's cgroup and its ancestors, in cgroups v1 and v2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # A line of v1 names its controllers, and the line of v2 has none.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group_path = Path(group.lstrip("/"))
        for folder in (group_path, *group_path.parents):
            text = _read(root / "sys/fs/cgroup" / controllers / folder / name).strip()
            if text.isdecimal():  # it is "max" where there is no limit
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

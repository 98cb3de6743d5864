"""Which devices a job runs on.

An accelerator pays a few microseconds for each kernel launch, however little the kernel does, and
every slot takes several. So a job with few environments side by side is faster on the host's cores,
and goes there unless the user has chosen a device with `jax.default_device`.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax

from esjax.kernels.tracing import is_outermost

BUSY_LANES = 4096  # with fewer environments side by side, an accelerator is slower than the host

_logger = logging.getLogger("esjax")


def platform() -> str:
    """The platform that work goes to now, such as "cpu" or "gpu"."""
    chosen = _chosen()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def devices() -> list[Any]:
    """The devices that work is spread over now. A platform's name stands for all of its devices."""
    chosen = _chosen()
    return jax.devices(chosen) if isinstance(chosen, str | None) else [chosen]


def device_count() -> int:
    """The number of `devices`, over all processes."""
    return len(devices())


def describe() -> str:
    """The present `devices` in words, such as "2 CPU devices"."""
    kind = devices()[0].device_kind if platform() != "cpu" else "CPU"
    return f"1 {kind} device" if device_count() == 1 else f"{device_count()} {kind} devices"


def for_lanes(
    lanes: int, what: str, note: Callable[[str], None] | None = None
) -> contextlib.AbstractContextManager[None]:
    """A context that moves a job to the host if it steps too few environments side by side."""
    reason = f"{what} steps fewer than {BUSY_LANES} environments side by side"
    return on_host_if(lanes < BUSY_LANES, reason, note)


@contextlib.contextmanager
def on_host_if(
    is_better: bool, reason: str, note: Callable[[str], None] | None = None
) -> Iterator[None]:
    """Moves a job from an accelerator to the host's cores, and says so once.

    Nothing moves inside a user's `jit`, on several hosts, or if the user has chosen a device.
    """
    if is_better and platform() != "cpu" and _chosen() is None and _can_use_host():
        remedy = "--device or jax.default_device overrides that"
        _say_once(note or _logger.warning, f"{reason}, so it runs on the host's cores; {remedy}")
        with jax.default_device("cpu"):
            yield
    else:
        yield


def movable(tree: Any) -> Any:
    """Copies to the host each array that is committed to other devices, so that `jit` takes it."""
    if not is_outermost():
        return tree
    devices_in_use = set(devices())

    def move(leaf: Any) -> Any:
        is_committed = isinstance(leaf, jax.Array) and leaf.committed and leaf.is_fully_addressable
        return jax.device_get(leaf) if is_committed and leaf.devices() != devices_in_use else leaf

    return jax.tree.map(move, tree)


def _chosen() -> Any:
    """The device, or the name of a platform, that the user has made the default, or None."""
    return jax.config.values["jax_default_device"]


def _can_use_host() -> bool:
    """Whether work may move: outside any trace, in a single process, with a CPU backend."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out
        return is_outermost() and jax.process_count() == 1 and bool(jax.devices("cpu"))
    return False


@functools.lru_cache(maxsize=256)
def _say_once(say: Callable[[str], None], message: str) -> None:
    """Says the message. The cache skips any later call with the same arguments."""
    say(message)

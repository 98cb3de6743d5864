"""Top-level programs: compiling them ahead of need, and running long ones in stretches."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from esjax.arrays import devices

_STRETCH_SECONDS = 0.8  # Python must get its turn often, or Ctrl-C could not stop a long run


def next_stretch(count: int, seconds: float, overhead: float = 0.0) -> int:
    """How many steps the next call should make, given the last one's steps and seconds.

    `overhead` is the time of a call that makes none.
    """
    wanted, worked = max(_STRETCH_SECONDS, 4 * overhead), max(seconds - overhead, seconds / 4)
    return max(1, int(count * min(wanted / worked, 1000)))


def precompile(jitted: Any, *args: Any, **named: Any) -> Any:
    """Fills JAX's cache for a call like this one, and gives the shapes of its results.

    Shapes may stand for the arguments too, so one program's results can go to the next.
    """
    return shapes_of(jitted.lower(*args, **named).compile().out_info)


def shapes_of(tree: Any) -> Any:
    """Stand-ins for the results of a program, as arguments of `precompile`."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        # A result on one device is not committed to it, and jit's cache tells the two apart.
        sharding = leaf.sharding if leaf.sharding.num_devices > 1 else None
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=sharding, weak_type=leaf.weak_type
        )

    return jax.tree.map(shape, tree)


@contextlib.contextmanager
def compiler_thread() -> Iterator[Callable[[Callable[[], Any]], None]]:
    """Gives a function that queues a task for a second thread, while this one works on.

    A task must only compile, since two threads that ran sharded programs could deadlock. Its
    errors are dropped, because the real call raises them again. Tasks that have not begun by the
    end of the context are cancelled.
    """
    pool = concurrent.futures.ThreadPoolExecutor(1, "esjax-compiler")

    def submit(task: Callable[[], Any]) -> None:
        chosen, forced = jax.config.values["jax_default_device"], devices.force_vectorized.value

        def run() -> None:
            with jax.default_device(chosen), devices.force_vectorized(forced):
                task()

        if jax.process_count() == 1:  # hosts must compile together, in the same order
            pool.submit(run)

    try:
        yield submit
    finally:
        pool.shutdown(cancel_futures=True)

"""Compiling the top-level programs: their compiler options, and compiling ahead of need."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from esjax.arrays import devices, placement

# Most of a first call is LLVM's time. Its highest optimisation level, and cutting a program into
# more parts than there are cores, add to that and make no loop faster. Level 1 would halve the
# speed of allocating among many nodes.
SCATTER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": min(max((os.cpu_count() or 1) // 2, 1), 8),
}
# XLA 0.10 still has its older code generator, which takes half as long but makes slower scatters.
CPU_OPTIONS = dict(SCATTER_OPTIONS)
if jax.__version_info__ < (0, 11):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Program:
    """`jax.jit`, with our compiler options when it is called at top level on a CPU."""

    def __init__(
        self, function: Callable[..., Any], cpu_options: dict[str, Any] = CPU_OPTIONS, **jit: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self._plain = function, jax.jit(function, **jit)
        flags = os.environ.get("XLA_FLAGS", "")  # what the user has set there stands
        options = {name: x for name, x in cpu_options.items() if name not in flags}
        self._tuned = jax.jit(function, compiler_options=options, **jit)

    def _jitted(self) -> Any:
        # Inside a transformation, JAX refuses compiler options.
        is_tuned = placement.is_outermost() and not devices.vectorized()
        return self._tuned if is_tuned else self._plain

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._jitted()(*args, **named)

    def compile(self, *args: Any, **named: Any) -> Any:
        """Fills JAX's cache for a call like this one, and gives the shapes of its results.

        Shapes may stand for the arguments too, so one program's results can go to the next.
        """
        return shapes_of(self._jitted().lower(*args, **named).compile().out_info)


def shapes_of(tree: Any) -> Any:
    """Stand-ins for the results of a program, as arguments of `Program.compile`."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        # A result on one device is not committed to it, and jit's cache tells the two apart.
        sharding = leaf.sharding if leaf.sharding.num_devices > 1 else None
        return jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, sharding=sharding, weak_type=leaf.weak_type
        )

    return jax.tree.map(shape, tree)


def program(**jit: Any) -> Callable[[Callable[..., Any]], Program]:
    """A decorator that makes a `Program`. It takes the arguments of `jax.jit`."""
    return functools.partial(Program, **jit)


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

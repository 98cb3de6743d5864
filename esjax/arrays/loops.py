"""Loops and barriers, in the form that suits the hardware."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from esjax.arrays.devices import vectorized


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, compiles `loop(carry, *others)` to one function, not to a call for each operation.

    That is several times faster for a loop over small arrays. XLA does it unasked only for tiny
    loops, and cannot do it for scatters, sorts or callbacks, so `loop` must have none. It must
    take every array as an argument, and use all of `carry`. Under `vmap` it runs once for each
    element.
    """
    if vectorized():
        return loop

    @jax.custom_batching.sequential_vmap
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        carried = sum(leaf.size > 0 for leaf in jax.tree.leaves(args[0]))

        def kernel(flat: list[Array]) -> Any:
            given = iter(flat)
            every = [next(given).reshape(x.shape) if x.size else jnp.zeros_like(x) for x in leaves]
            # XLA 0.10 aborts on such a function if an argument goes unread, so each is read.
            return loop(*jax.tree.unflatten(structure, every)), [x[0] == 0 for x in flat[carried:]]

        # Tables go in flat, or each read would divide its index back into coordinates.
        # The barrier keeps constants from being folded in, which would leave them unread too.
        flat = lax.optimization_barrier([leaf.ravel() for leaf in leaves if leaf.size])
        results = jax.jit(kernel)(flat)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call

"""The paper's Markov arrivals: X' = min(cap, floor(A X) + noise)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.devices import precise
from esjax.arrays.indexing import lookup, places
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import static
from esjax.model.arrivals.laws import Law, law_list, tabulate
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Outcomes, Process

Matrix = tuple[tuple[float, ...], ...]

_MAX_VECTORS = 2_000_000  # the most arrival vectors that are enumerated to number the contexts


class Autoregressive(Arrivals):
    """Arrivals that carry part of the last slot's over: X' = min(cap, floor(A X) + noise).

    The state remembers floor(A X), which is all that the future depends on.

    Attributes:
      matrix: A, which must be stable. A k by k matrix feeds k nodes, and a number feeds one node or
        the battery.
      noise: a law, or a list of k laws.
      cap: the most that arrives in a slot. By default it is the size of the buffer.
    """

    matrix: Any = static()
    noise: Law | Sequence[Law]
    cap: int | None = static(default=None)

    def __post_init__(self) -> None:
        noise = law_list("noise", self.noise)
        matrix = np.atleast_2d(checks.reals("matrix", self.matrix, high=1e3))
        if matrix.shape != (len(noise), len(noise)):
            wanted = f"{len(noise)} by {len(noise)}, to match the noise laws"
            raise checks.refuse("matrix", wanted, self.matrix)
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        if radius > 1 - 1e-9:
            raise checks.InputError(
                f"matrix: is unstable, with spectral radius {radius:.3g}; "
                "scale it down until the radius is below 1"
            )
        if self.cap is not None:
            self._set(cap=checks.count("cap", self.cap, high=MAX_UNITS))
        self._set(matrix=tuple(map(tuple, matrix.tolist())), noise=noise)

    @property
    def width(self) -> int:
        return len(self.matrix)

    def process(self, buffer: int) -> Process:
        noise = tabulate(law_list("noise", self.noise))
        return AutoregressiveProcess(noise, self.matrix, self.cap or buffer)


def _carry(matrix: Matrix, cap: int, amounts: Any, xp: Any) -> Any:
    """floor(A X), for amounts of shape (k,) or (k, n). The solver and the simulator both use it."""
    carried = xp.matmul(np.asarray(matrix, np.float32), amounts.astype(np.float32), **precise(xp))
    # The factor lifts 0.1 * 30 = 2.9999998 back to 3.
    return xp.minimum(carried * np.float32(1 + 2**-21), cap).astype(np.int32)


@functools.cache
def _contexts(matrix: Matrix, cap: int) -> tuple[np.ndarray, np.ndarray]:
    """Every memory that can occur, (contexts, k), and a table from a memory to its context."""
    width = len(matrix)
    if (cap + 1) ** width > _MAX_VECTORS:
        raise checks.InputError(
            f"data: {width} autoregressive nodes with cap {cap} remember too much for a table; "
            "lower the cap, or use a method that does not see the arrival memory"
        )
    vectors = np.indices((cap + 1,) * width).reshape(width, -1)
    memories = np.unique(_carry(matrix, cap, vectors, np).T, axis=0)
    context_of = np.zeros(memories.max(0) + 1, np.int32)
    context_of[tuple(memories.T)] = np.arange(len(memories))
    return memories, context_of


class AutoregressiveProcess(Process):
    """The memory is floor(A X), which is all that the future depends on."""

    noise: AliasTable
    matrix: Matrix = static()
    cap: int = static()

    @property
    def width(self) -> int:
        return len(self.matrix)

    @property
    def memories(self) -> np.ndarray:
        """The memory of each context: (contexts, width)."""
        return _contexts(self.matrix, self.cap)[0]

    @property
    def num_contexts(self) -> int:
        return len(self.memories)

    @property
    def num_modes(self) -> int:
        return self.cap.bit_length() + 1  # a mode is the bit length of a buffer's memory

    @property
    def highest_memory(self) -> Array:
        return _carry(self.matrix, self.cap, jnp.full(self.width, self.cap), jnp)

    def modes(self, memory: Array) -> Array:
        return 32 - lax.clz(memory)  # its bit length

    def init(self, key: Array) -> Array:
        return jnp.zeros(self.width, jnp.int32)

    def context(self, memory: Array) -> Array:
        _, context_of = _contexts(self.matrix, self.cap)
        return lookup(context_of, *memory)

    def sample(self, memory: Array, words: Array) -> tuple[Array, Array]:
        return self.after(memory, self.noise.sample(places(self.width), words))

    def after(self, memory: Array, noise: Array) -> tuple[Array, Array]:
        """The next memory and this slot's amounts, given its noise."""
        amounts = jnp.minimum(memory + noise, self.cap)
        return _carry(self.matrix, self.cap, amounts, jnp), amounts

    def largest(self) -> int:
        # Arrivals stay below the fixed point of X = A X + largest noise, often far below the cap.
        noise = np.full(self.width, self.noise.largest())
        fixed_point = np.linalg.solve(np.eye(self.width) - self.matrix, noise).max()
        return min(self.cap, int(fixed_point) + 1)

    def trimmed(self) -> "AutoregressiveProcess":
        """The same law without the contexts that never occur, so its contexts are renumbered."""
        return dataclasses.replace(self, cap=self.largest())

    def mean(self, most: float = np.inf) -> float:
        return Process.mean(self.trimmed(), most)

    def mean_bound(self) -> float:
        """An upper bound on the mean: that of the linear process, without the floor or the cap."""
        means = [pmf @ np.arange(len(pmf)) for pmf in self.noise.probabilities()]
        matrix = np.array(self.matrix) * (1 + 2**-20)  # `_carry` rounds up by less than this
        return min(np.linalg.solve(np.eye(self.width) - matrix, means).sum(), self.width * self.cap)

    def outcomes(self) -> list[Outcomes]:
        """For each context, every vector of amounts that can arrive, and the context after it."""
        memories, context_of = _contexts(self.matrix, self.cap)
        noise_values = min(self.cap, self.noise.largest()) + 1
        outcome_bytes = 16 * (3 + self.width)  # its 8-byte numbers, in `parts` and once joined
        size = len(memories) * noise_values**self.width * outcome_bytes
        check_fits("cap", "the law of the autoregressive arrivals", size, "give a lower one")
        noise, parts = self.noise.probabilities(), []
        for context, memory in enumerate(memories):
            marginals = [
                np.bincount(np.minimum(carried + np.arange(len(pmf)), self.cap), pmf)
                for carried, pmf in zip(memory, noise)
            ]
            joint = functools.reduce(np.multiply.outer, marginals)
            amounts = np.argwhere(joint)
            nexts = context_of[tuple(_carry(self.matrix, self.cap, amounts.T, np))]
            parts.append((np.full(len(nexts), context), nexts, amounts, joint[joint > 0]))
        return [Outcomes(len(memories), *map(np.concatenate, zip(*parts)))]

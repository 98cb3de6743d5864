"""Loops and branches.

If the lanes disagree, a loop goes on until its last lane is done, and each branch runs if any lane
takes it. The other lanes compute along with them, but keep none of the results.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from esjax.kernels.arrays import SMALL, Array, KnownArray, Memory, Registers, allocate, indices
from esjax.kernels.code import BOOL, Value, constant
from esjax.kernels.interpreter import Interpreter, Rule
from esjax.kernels.simplify import long_loops, scalars, updated_from
from esjax.kernels.stablehlo import Op, Region, Var


class _Outlasting:
    """The carry of a loop, or the results of a branch, which outlast a block of code.

    `memory` holds some of the arrays, by their places. The others pass on as one list of values.
    """

    def __init__(
        self, kernel: Interpreter, variables: list[Var], memory: dict[int, Memory]
    ) -> None:
        self.kernel, self.variables, self.memory = kernel, variables, memory

    def values(self, arrays: Sequence[Array]) -> list[Value]:
        """The entries of those arrays that are held in registers."""
        return [
            self.kernel.code.spread(array.at(index), self.kernel.lanes_of(var))
            for place, (var, array) in enumerate(zip(self.variables, arrays))
            if place not in self.memory
            for index in indices(var.shape)
        ]

    def arrays(self, values: list[Value]) -> list[Array]:
        """The inverse of `values`."""
        entries = iter(values)
        return [
            self.memory.get(place)
            or self.kernel.registers([next(entries) for _ in range(var.size)], var)
            for place, var in enumerate(self.variables)
        ]

    def update(self, old: list[Value], arrays: Sequence[Array], mask: Value | None) -> list[Value]:
        """Writes the arrays that are in memory, and gives the others' new values.

        Lanes outside the mask keep their `old` values.
        """
        new = self.values(arrays)
        self.kernel.assign(list(self.memory.values()), [arrays[place] for place in self.memory])
        if mask is None:
            return new
        return [self.kernel.code.select(mask, x, y) for x, y in zip(new, old)]


def _while(kernel: Interpreter, op: Op, *first: Array) -> list[Array]:
    """A loop. The small arrays of its carry stay in registers, and the others in memory."""
    code, (condition, body) = kernel.code, op.regions
    _prepare_captures(kernel, op)
    # An outer loop's carry would hold registers all through the inner one, where the time goes.
    # So on a GPU it is spilled to memory, if long inner loops are over a third of the body.
    is_spilled = kernel.saves_registers and 3 * sum(map(scalars, long_loops(body))) > scalars(body)
    memory = {}
    for place, (var, result) in enumerate(zip(body.parameters, body.results)):
        # In registers, setting one entry at a computed index is a selection for every entry.
        is_indexed = updated_from(body, result) is var
        if is_spilled and var.size <= SMALL:
            # A GPU's thread is one lane. It keeps an array that is not hot in global memory.
            memory[place] = kernel.copy(first[place], lanes=1, is_hot=False)
        elif var.size > (SMALL // 2 if is_indexed else SMALL):
            others = first[:place] + first[place + 1 :]
            memory[place] = kernel.writable(first[place], kernel.lanes_of(var), others)
    carry = _Outlasting(kernel, body.parameters, memory)
    # `code.loop` calls `goes_on` once and then `step` once, to write their code.
    running_mask: Value

    def goes_on(values: list[Value]) -> Value:
        nonlocal running_mask
        arrays = carry.arrays(values)
        with _kept_alive(kernel, arrays):  # the body has yet to read them
            running_mask = _lanes_where(kernel, kernel.run(condition, arrays)[0].at(()))
        return code.any(running_mask)

    def step(values: list[Value]) -> list[Value]:
        mask = running_mask if running_mask.lanes > 1 else None  # a shared flag needs no mask
        with _only(kernel, mask):
            return carry.update(values, kernel.run(body, carry.arrays(values)), mask)

    kernel.loops += 1
    with _in_memory(kernel, _read_seldom(kernel, op) if is_spilled else []):
        last = code.loop(goes_on, step, carry.values(first))
    kernel.loops -= 1
    return carry.arrays(last)


def _read_seldom(kernel: Interpreter, op: Op) -> list[Var]:
    """The variables in registers that a loop reads from outside, but its long inner loops never."""
    read_often = {var for inner in long_loops(op.regions[1]) for var in inner.captures()}
    return [x for x in op.captures if x not in read_often and isinstance(kernel.live[x], Registers)]


@contextlib.contextmanager
def _in_memory(kernel: Interpreter, variables: list[Var]) -> Iterator[None]:
    """A context in which a GPU reads these variables from copies in its global memory."""
    originals = {var: kernel.live[var] for var in variables}
    kernel.live |= {var: kernel.copy(x, lanes=1, is_hot=False) for var, x in originals.items()}
    yield
    kernel.live |= originals


def _case(kernel: Interpreter, op: Op, index: Array) -> list[Array]:
    """`lax.switch`. The results start as zeros, and each branch sets those of its own lanes."""
    code, number, last = kernel.code, index.at(()), len(op.regions) - 1
    _prepare_captures(kernel, op)
    memory = {
        place: allocate(code, var.shape, var.dtype, kernel.lanes_of(var))
        for place, var in enumerate(op.outputs)
        if var.size > SMALL
    }
    carry = _Outlasting(kernel, op.outputs, memory)
    values = carry.values([KnownArray(code, np.zeros(var.shape, var.dtype)) for var in op.outputs])
    # A number that is out of range takes the last branch.
    number = code.select(code.compare("LT", number, 0), constant(last), number)
    number = code.apply("minimum", number, last)

    def branch(region: Region, is_taken: Value, old: list[Value]) -> list[Value]:
        def run() -> list[Value]:
            mask = is_taken if is_taken.lanes > 1 else None
            with _only(kernel, mask):
                return carry.update(old, kernel.run(region, []), mask)

        return code.when(code.any(is_taken), run, old)

    for place, region in enumerate(op.regions):
        values = branch(region, _lanes_where(kernel, code.compare("EQ", number, place)), values)
    return carry.arrays(values)


def _prepare_captures(kernel: Interpreter, op: Op) -> None:
    """Computes the formulas that the regions read, which would otherwise be done in each round."""
    for var in op.captures:
        kernel.cheap(kernel.live[var])


def _lanes_where(kernel: Interpreter, flag: Value) -> Value:
    """The flag, cleared in the lanes that are not active. A shared flag stays shared."""
    if flag.lanes == 1 or kernel.active is None:
        return flag
    return kernel.code.apply("and", flag, kernel.active)


@contextlib.contextmanager
def _only(kernel: Interpreter, mask: Value | None) -> Iterator[None]:
    """A context in which only these lanes are active. None leaves them as they are."""
    before, kernel.active = kernel.active, mask or kernel.active
    yield
    kernel.active = before


@contextlib.contextmanager
def _kept_alive(kernel: Interpreter, arrays: list[Array]) -> Iterator[None]:
    """A context in which nothing is written over these arrays."""
    # Storage spares whatever is live, so each array is made live under a dummy variable.
    holders = {Var((), BOOL): array for array in arrays}
    kernel.live |= holders
    yield
    for holder in holders:
        del kernel.live[holder]


RULES: dict[str, Rule] = {"case": _case, "while": _while}

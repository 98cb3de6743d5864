"""Loops and branches.

If the lanes disagree, a loop goes on until its last lane is done, and each branch runs if any lane
takes it. The other lanes compute along with them, but keep none of the results.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from esjax.kernels.arrays import SMALL, Array, KnownArray, Memory, allocate, indices
from esjax.kernels.code import BOOL, Value, constant
from esjax.kernels.interpreter import Interpreter, Rule
from esjax.kernels.simplify import long_loops, scalars, updated_from
from esjax.kernels.stablehlo import Op, Region, Var


class _Outlasting:
    """Arrays that outlast a block of code. Those with no `memory` pass on as a list of values."""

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

    def update(self, old: list[Value], arrays: Sequence[Array], lanes: Value | None) -> list[Value]:
        """Takes the arrays as the new carry, in these lanes or in all."""
        new = self.values(arrays)
        self.kernel.assign(list(self.memory.values()), [arrays[place] for place in self.memory])
        if lanes is None:
            return new
        return [self.kernel.code.select(lanes, x, y) for x, y in zip(new, old)]


def _while(kernel: Interpreter, op: Op, *first: Array) -> list[Array]:
    """A loop. The small arrays of its carry stay in registers, and the others in memory."""
    code, (condition, body) = kernel.code, op.regions
    _prepare_captures(kernel, op)
    # An outer loop's carry would hold registers all through the inner one, where the time goes.
    is_parked = kernel.saves_registers and 3 * sum(map(scalars, long_loops(body))) > scalars(body)
    memory = {}
    for place, (var, result) in enumerate(zip(body.parameters, body.results)):
        # In registers, setting one entry at a computed index is a selection for every entry.
        is_indexed = updated_from(body, result) is var
        if is_parked and var.size <= SMALL:
            memory[place] = kernel.copy(first[place], 1, is_hot=False)
        elif var.size > (SMALL // 2 if is_indexed else SMALL):
            others = first[:place] + first[place + 1 :]
            memory[place] = kernel.writable(first[place], kernel.lanes_of(var), others)
    carry, going = _Outlasting(kernel, body.parameters, memory), []

    def goes_on(values: list[Value]) -> Value:
        arrays = carry.arrays(values)
        with _kept_alive(kernel, arrays):
            going.append(_lanes_where(kernel, kernel.run(condition, arrays)[0].at(())))
        return code.any(going[0])

    def step(values: list[Value]) -> list[Value]:
        lanes = going[0] if going[0].lanes > 1 else None
        with _only(kernel, lanes):
            return carry.update(values, kernel.run(body, carry.arrays(values)), lanes)

    kernel.loops += 1
    last = code.loop(goes_on, step, carry.values(first))
    kernel.loops -= 1
    return carry.arrays(last)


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

    def branch(region: Region, taken: Value, old: list[Value]) -> list[Value]:
        def run() -> list[Value]:
            lanes = taken if taken.lanes > 1 else None
            with _only(kernel, lanes):
                return carry.update(old, kernel.run(region, []), lanes)

        return code.when(code.any(taken), run, old)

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
def _only(kernel: Interpreter, lanes: Value | None) -> Iterator[None]:
    """A context in which only these lanes are active. None leaves them as they are."""
    before, kernel.active = kernel.active, lanes or kernel.active
    yield
    kernel.active = before


@contextlib.contextmanager
def _kept_alive(kernel: Interpreter, arrays: list[Array]) -> Iterator[None]:
    """A context in which nothing is written over these arrays."""
    holders = {Var((), BOOL): array for array in arrays}
    kernel.live |= holders
    yield
    for holder in holders:
        del kernel.live[holder]


RULES: dict[str, Rule] = {"case": _case, "while": _while}

"""Rewrites a program into the form that the later stages take, and finds what depends on what.

Afterwards there are no calls. A `while` carries only the values that change and are needed, and
its condition and its body have the same parameters.
"""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from esjax.kernels.arrays import SMALL
from esjax.kernels.stablehlo import Op, Region, Var

# A loop is unrolled if it has at most this many iterations, and this many scalar operations in all.
_UNROLLED_ITERATIONS, _UNROLLED_SCALARS = 8, 4000
_BRIEF = 64  # iterations of a loop that takes too little time to matter
# How JAX's argmin and argmax combine the entries x and y, whose indices are i and j.
_ARG_EXTREME = (
    "select(or({0}(x,y),NE(x,x)),x,y) select(or(or({0}(x,y),NE(x,x)),and(EQ(x,y),LT(i,j))),i,j)"
)
_EXTREMES = {_ARG_EXTREME.format("LT"): "LE", _ARG_EXTREME.format("GT"): "GE"}


def simplify(program: Region) -> Region:
    """The same program with calls inlined, loop invariants hoisted and dead code dropped."""
    inlined = _Inliner().region(program, {}, _fresh(program.parameters), hoists=False)
    _fuse_products(inlined)
    return _pruned(inlined, _reachable(_dependencies(inlined), inlined.results))


def dependents(program: Region, sources: Iterable[Var]) -> set[Var]:
    """The sources, and every variable whose value may depend on them."""
    users = collections.defaultdict(list)
    for var, needed in _dependencies(program).items():
        for other in needed:
            users[other].append(var)
    return _reachable(users, sources)


def long_loops(program: Region) -> list[Region]:
    """The bodies of the innermost loops that may run for long."""
    # Only a `while` has a count, which is infinite if it is unknown. Its second region is its body.
    bodies = [op.regions[1] for op in program.walk() if op.attributes.get("count", 0) > _BRIEF]
    return [body for body in bodies if not long_loops(body)]


def updated_from(region: Region, var: Var) -> Var:
    """The variable of which `var` is an updated version: the same array, with some entries set."""
    for op in reversed(region.ops):
        if var not in op.outputs:
            continue
        place = op.outputs.index(var)
        if op.name == "while":  # it counts if its body only updates that part of the carry
            body = op.regions[1]
            if updated_from(body, body.results[place]) is not body.parameters[place]:
                break
        elif op.name not in ("dynamic_update_slice", "scatter", "reshape"):
            break
        var = op.inputs[place]
    return var


@dataclasses.dataclass
class _Scope:
    """A region that is being built."""

    hoists: bool  # whether an operation that reads none of its variables may move out of it
    ops: list[Op] = dataclasses.field(default_factory=list)
    seen: dict[Any, list[Var]] = dataclasses.field(default_factory=dict)  # outputs, by operation


class _Inliner:
    """Copies a program, and puts each operation in the outermost loop where its inputs exist.

    The argument `new` maps the variables of the original to those of the copy.
    """

    def __init__(self) -> None:
        self.scopes: list[_Scope] = []
        self.depths: dict[Var, int] = {}
        self.makers: dict[Var, Op] = {}

    def region(
        self,
        region: Region,
        new: dict[Var, Var],
        parameters: list[Var],
        arguments: Sequence[Var] | None = None,
        *,
        hoists: bool = True,
    ) -> Region:
        """A copy with these parameters. `arguments` stand for the original's, if they differ."""
        self.depths |= dict.fromkeys(parameters, len(self.scopes))
        self.scopes.append(_Scope(hoists))
        results = self.inline(region, new, parameters if arguments is None else arguments)
        return Region(parameters, self.scopes.pop().ops, results)

    def inline(self, region: Region, new: dict[Var, Var], arguments: Sequence[Var]) -> list[Var]:
        """Copies the operations of a region into the present one, and gives its results."""
        new.update(zip(region.parameters, arguments))
        for op in region.ops:
            inputs = [new[var] for var in op.inputs]
            if op.name == "call":
                outputs = self.inline(op.regions[0], {}, inputs)
            elif op.name in ("optimization_barrier", "sharding_constraint"):
                outputs = inputs
            elif op.name == "while":
                outputs = self.loop(op, new, inputs)
            else:
                hoists = op.name != "case"  # a branch that is not taken should cost nothing
                regions = [
                    self.region(x, new, _fresh(x.parameters), hoists=hoists) for x in op.regions
                ]
                attributes = op.attributes | self.extreme(op, inputs)
                outputs = self.add(Op(op.name, inputs, _fresh(op.outputs), attributes, regions))
            new.update(zip(op.outputs, outputs))
        return [new[var] for var in region.results]

    def loop(self, op: Op, new: dict[Var, Var], carry: list[Var]) -> list[Var]:
        """Copies a `while`: unrolled if it is short, or else carrying only what it changes."""
        body, count = op.regions[1], self.iterations(op, carry)
        is_small = count <= _UNROLLED_ITERATIONS and count * scalars(body) <= _UNROLLED_SCALARS
        if is_small and (len(self.scopes) > 1 or count <= 1):  # outside a loop, speed is no concern
            for _ in range(int(count)):
                carry = self.inline(body, new, carry)
            return carry
        changing_places = [
            i for i, var in enumerate(body.parameters) if _source(body, i) is not var
        ]

        def with_changing(variables: list[Var]) -> list[Var]:
            """The whole carry, with these variables at the places that change."""
            by_place = dict(zip(changing_places, variables))
            return [by_place.get(i, var) for i, var in enumerate(carry)]

        first = [carry[i] for i in changing_places]
        parameters = _fresh(first)
        regions = [self.region(x, new, parameters, with_changing(parameters)) for x in op.regions]
        regions[1].results = [regions[1].results[i] for i in changing_places]
        return with_changing(self.add(Op("while", first, _fresh(first), {"count": count}, regions)))

    def iterations(self, op: Op, carry: list[Var]) -> float:
        """The length of a loop that counts up by 1 between two constants, or else infinity."""
        condition, body = op.regions
        # The condition must be just `counter < constant`, for a counter in the carry.
        match condition.ops:
            case [Op(name="constant") as stop, Op(name="compare") as test] if (
                test.attributes["comparison_direction"] == "LT"
                and test.inputs[0] in condition.parameters
                and test.inputs[1:] == stop.outputs
                and test.outputs == condition.results
            ):
                place = condition.parameters.index(test.inputs[0])
                start = self.makers.get(carry[place])
                if start and start.name == "constant" and _counts_up(body, place):
                    first, last = start.attributes["value"], stop.attributes["value"]
                    return max(int(last) - int(first), 0)
        return np.inf

    def extreme(self, op: Op, inputs: list[Var]) -> dict[str, str]:
        """The attribute "keeps" for JAX's argmin or argmax, and none for any other operation.

        It is the comparison under which the earlier entry stays. The inputs of such a reduction are
        the values, an iota along the reduced axis, and the two initial values.
        """
        if op.name != "reduce" or len(inputs) != 4 or inputs[1] not in self.makers:
            return {}
        axis = self.makers[inputs[1]].attributes.get("iota_dimension")
        keeps = _EXTREMES.get(_spelled(op.regions[0]))
        return {"keeps": keeps} if keeps and op.attributes["dimensions"] == (axis,) else {}

    def add(self, op: Op) -> list[Var]:
        """Places an operation, unless the same one is there already, and gives its outputs."""
        depth = len(self.scopes) - 1
        min_depth = max((self.depths[x] for x in op.reads), default=0)  # where its inputs exist
        # A loop is never hoisted, since it might not end where the original would not have run it.
        while depth > min_depth and self.scopes[depth].hoists and op.name not in ("while", "case"):
            depth -= 1
        scope = self.scopes[depth]
        settings = (x.tobytes() if isinstance(x, np.ndarray) else x for x in op.attributes.values())
        kinds = ((var.shape, var.dtype) for var in op.outputs)
        key = op.name, *op.inputs, *op.regions, *settings, *kinds
        if key not in scope.seen:
            scope.seen[key] = op.outputs
            scope.ops.append(op)
            self.depths |= dict.fromkeys(op.outputs, depth)
            self.makers |= dict.fromkeys(op.outputs, op)
        return scope.seen[key]


def _fuse_products(region: Region) -> None:
    """Makes a product and the sum or difference that it is in one operation, as XLA does."""
    products = {op.outputs[0]: op.inputs for op in region.ops if op.name == "multiply"}
    ops = []
    for op in region.ops:
        for inner in op.regions:
            _fuse_products(inner)
        is_sum = op.name in ("add", "subtract") and op.outputs[0].dtype.kind == "f"
        if is_sum and not products.keys().isdisjoint(op.inputs):
            x, y = op.inputs
            inputs = [*products[x], y] if x in products else [*products[y], x]
            if op.name == "subtract":
                place = 2 if x in products else 0  # of y, or of its first factor
                ops.append(Op("negate", [inputs[place]], _fresh([y]), {}, []))
                inputs[place] = ops[-1].outputs[0]
            op.name, op.inputs = "fma", inputs
        ops.append(op)
    region.ops = ops


def _spelled(region: Region) -> str:
    """A function of the scalars x, i, y and j as a text, to compare with `_ARG_EXTREME`."""
    formulas = dict(zip(region.parameters, ("x", "i", "y", "j")))
    for op in region.ops:
        name = op.attributes.get("comparison_direction", op.name)
        arguments = ",".join(formulas.get(var, "?") for var in op.inputs)
        formulas |= dict.fromkeys(op.outputs, f"{name}({arguments})")
    return " ".join(formulas.get(var, "?") for var in region.results)


def _fresh(variables: Iterable[Var]) -> list[Var]:
    return [Var(var.shape, var.dtype) for var in variables]


def _source(region: Region, place: int) -> Var:
    """A region's result, traced back through any calls that only pass it on."""
    var = region.results[place]
    for op in reversed(region.ops):
        if op.name == "call" and var in op.outputs:
            (callee,) = op.regions
            if (inner := _source(callee, op.outputs.index(var))) in callee.parameters:
                var = op.inputs[callee.parameters.index(inner)]
    return var


def _counts_up(body: Region, place: int) -> bool:
    """Whether the body adds 1 to the integer at this place of its carry."""
    ones = [
        op.outputs[0]
        for op in body.ops
        if op.name == "constant" and np.array_equal(op.attributes["value"], 1)
    ]
    return body.parameters[place].dtype.kind in "iu" and any(
        op.name == "add" and op.inputs[0] is body.parameters[place] and op.inputs[1] in ones
        for op in body.ops
        if op.outputs == [body.results[place]]
    )


def scalars(region: Region) -> int:
    """About how many scalar operations the region is written out to."""
    sizes = (var.size for op in region.walk() if op.name != "call" for var in op.outputs)
    # A large array becomes a loop, whose code does not grow with its size.
    return sum(size if size <= SMALL else SMALL // 2 for size in sizes)


def _dependencies(program: Region) -> dict[Var, list[Var]]:
    """For each variable, those that it is computed from directly."""
    needs: dict[Var, list[Var]] = {}
    for op in program.walk():
        if op.name == "while":
            condition, body = op.regions
            # A carry depends on its first and next values, and on when the loop ends.
            for output, parameter, *first_and_next in zip(
                op.outputs, body.parameters, op.inputs, body.results
            ):
                needs[output], needs[parameter] = [parameter], first_and_next + condition.results
        elif op.name == "case":
            for output, *results in zip(op.outputs, *(x.results for x in op.regions)):
                needs[output] = op.inputs + results
        else:
            results = [var for region in op.regions for var in region.results]
            needs |= dict.fromkeys(op.outputs, op.inputs + results)
    return needs


def _reachable(edges: dict[Var, list[Var]], starts: Iterable[Var]) -> set[Var]:
    """The starts, and every variable that a path of edges leads to from them."""
    reached = set(starts)
    todo = list(reached)
    while todo:
        new_vars = set(edges.get(todo.pop(), ())) - reached
        reached |= new_vars
        todo += new_vars
    return reached


def _pruned(region: Region, needed: set[Var]) -> Region:
    """The region without the operations, carries and branch results that are not needed."""
    ops = []
    for op in region.ops:
        # A place is kept if its decider is needed. For a loop that is the parameter, since
        # it may need a part of its carry for itself, even if nothing reads it afterwards.
        deciders = op.regions[1].parameters if op.name == "while" else op.outputs
        if needed.isdisjoint(op.outputs):
            continue

        def kept(variables: list[Var], deciders: list[Var] = deciders) -> list[Var]:
            return [var for var, other in zip(variables, deciders) if other in needed]

        inputs, outputs, regions = op.inputs, op.outputs, [_pruned(x, needed) for x in op.regions]
        if op.name == "while":
            inputs, outputs = kept(inputs), kept(outputs)
            regions[0].parameters = regions[1].parameters = kept(deciders)
            regions[1].results = kept(regions[1].results)
        elif op.name == "case":
            outputs = kept(outputs)
            for branch in regions:
                branch.results = kept(branch.results)
        ops.append(Op(op.name, inputs, outputs, op.attributes, regions))
    return Region(region.parameters, ops, region.results)

"""A finite model: a slot is a decision, followed by chance events."""

import abc
import contextlib
import dataclasses
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import Pytree, is_traced
from esjax.interface.event import Change, Event, Parts, draw, is_no_law
from esjax.interface.gauge import Gauge
from esjax.interface.simulator import Simulator, slot_shapes

_HOOKS = {"sizes", "actions", "allowed", "act", "events", "reset", "cost_unit"}
_MOST_CELLS = 2**20  # the largest box around the actions in which `action_number` looks them up
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Form(NamedTuple):
    """All that models must share to be stacked. It is read from a model when that is made."""

    sizes: tuple[tuple[str, int], ...]
    actions: bytes  # their rows in int32, in a form that is compared by content
    action_length: int
    static_fields: tuple[str, ...]
    fault: str  # what is wrong with a fixed law, for `check_model` or the first step to report


class Model(Simulator[Parts, Parts]):
    """A system of your own, from which the simulator, the exact optimum and the learners follow.

    Subclass it with annotated fields, and write `sizes`, `actions`, `act` and `events`, and
    `allowed` if you need it, in `jax.numpy` for one state. The subclass is a frozen dataclass and a
    pytree. Its floats, arrays and laws are leaves, so models that differ only in those stack, and
    share one compiled program. Its whole numbers, flags and text are static, and can set sizes.

    `act` and each event return the state and an *info*, a dict of numbers. The infos of a slot add
    up, and each entry becomes a metric. The objective is the entry "cost" or "reward".

    Example:
      >>> class Queue(esjax.Model):
      ...     rate: float = 0.4
      ...     def sizes(self):
      ...         return {"queue": 5}
      ...     def actions(self):
      ...         return [[0], [1]]
      ...     def allowed(self, state, action):
      ...         return action[0] <= state["queue"]
      ...     def act(self, state, action):
      ...         left = state["queue"] - action[0]
      ...         return {"queue": left}, {"cost": left + 2 * action[0]}
      ...     def events(self):
      ...         def arrive(state, action, count):
      ...             return {"queue": jax.numpy.minimum(state["queue"] + count, 4)}, {}
      ...         return [esjax.Event(esjax.Poisson(self.rate), arrive)]
      >>> model, key = Queue(), jax.random.key(0)
      >>> state, info = model.step(model.reset(key), [1], key)
      >>> int(info["infeasible"])  # the queue starts empty
      1
    """

    # These are set on each model by `_prepare`.
    _form: ClassVar[Form]
    _law_tables: ClassVar[tuple[AliasTable | None, ...]]
    _nan_if_invalid: ClassVar[Array]

    # What a user writes.

    @abc.abstractmethod
    def sizes(self) -> Mapping[str, int]:
        """The parts of a state. Each is an int32 from 0 to its size - 1, and starts at 0."""

    @abc.abstractmethod
    def actions(self) -> ArrayLike:
        """(actions, k) whole numbers. The first action must be allowed in every state."""

    def allowed(self, state: Parts, action: Array) -> ArrayLike:
        """Whether a row of `actions` may be taken in this state. By default, all may."""
        return True

    @abc.abstractmethod
    def act(self, state: Parts, action: Array) -> Change:
        """The state right after an allowed action, and an info."""

    def events(self) -> Sequence[Event]:
        """The chance events that follow the decision, in order. Their draws are independent."""
        return []

    # What follows from it.

    def require(self, field: str, holds: ArrayLike, wanted: str) -> None:
        """For `__post_init__`: refuses a field's value unless `holds`, or that is traced."""
        if not is_traced(holds) and not holds:
            raise checks.refuse(field, wanted, getattr(self, field))

    def reset(self, key: Array) -> Parts:
        """The first state, in which every part is 0."""
        checks.random_key(key)
        return {name: jnp.int32(0) for name in self.state_sizes}

    def advance(self, state: Parts, action: ArrayLike, words: Array) -> tuple[Parts, Parts]:
        """`step`, with its randomness given as (num_words,) uint32.

        The first action takes the place of one that is not allowed, or is no row of `actions`.
        The info's entry "infeasible" is then 1. Compiled code cannot raise, so the objective is NaN
        if the slot meets chances that are no distribution, or leaves a part out of its range.
        """
        return self.unfold(state, action, words)[:2]

    def unfold(
        self, state: Parts, action: ArrayLike, words: Array
    ) -> tuple[Parts, Parts, list[tuple[Parts, Array]]]:
        """One slot: the next state, the info, and each event's state before it and its outcome."""
        if self.batch_shape:
            raise checks.InputError("env: is a stack of models; step it under jax.vmap")
        self.check_laws()
        action, feasible = self.taken(state, action)
        state, info = self.changed("act", self.act, state, action)
        draws, is_wrong = [], jnp.isnan(self._nan_if_invalid)
        for k, (event, table) in enumerate(zip(self.event_list(), self.law_tables)):
            if table:  # a fixed law, whose alias table has the one row 0
                outcome = table.sample(jnp.int32(0), words[k])
            else:
                chances = self.chances_of(k, state, action)
                outcome, is_wrong = draw(chances, words[k]), is_wrong | is_no_law(chances)
            draws.append((state, outcome))
            state, added = self.changed(f"events[{k}]", event.apply, state, action, outcome)
            with jax.numpy_dtype_promotion("standard"):
                info |= {name: info[name] + x if name in info else x for name, x in added.items()}
        for part, size in self.state_sizes.items():
            is_wrong |= jnp.uint32(state[part]) >= size  # a negative part wraps around
        name = _objective_of(info)
        info = {x: y.astype(jnp.float32) if y.dtype.kind == "f" else y for x, y in info.items()}
        info[name] = jnp.where(is_wrong, jnp.nan, info[name].astype(jnp.float32))
        return state, info | {"infeasible": jnp.int32(~feasible)}, draws

    def taken(self, state: Parts, action: ArrayLike) -> tuple[Array, Array]:
        """The action that a slot really takes, and whether it is the one that was asked for."""
        asked, first = jnp.asarray(action), self.action_rows[0]
        if asked.shape != first.shape or asked.dtype.kind not in "iub":
            raise checks.InputError(
                f"action: must be a row of actions(), whole numbers of shape {first.shape}, "
                f"not {asked.dtype} of shape {asked.shape}"
            )
        row = asked.astype(jnp.int32)
        # The round trip catches a number that does not fit in int32.
        is_listed = (self.action_number(row) >= 0) & jnp.all(row.astype(asked.dtype) == asked)
        feasible = is_listed & self.is_allowed(state, row)
        return jnp.where(feasible, row, first), feasible

    def is_allowed(self, state: Parts, action: Array) -> Array:
        """`allowed`, checked to be one flag."""
        with _users_code("allowed"):
            flag = jnp.asarray(self.allowed(dict(state), action))
        if flag.shape or flag.dtype != bool:
            raise checks.InputError(
                f"allowed: must give one bool, not {flag.dtype} of shape {flag.shape}"
            )
        return flag

    def changed(
        self, where: str, function: Callable[..., Change], state: Parts, *arguments: Array
    ) -> tuple[Parts, Parts]:
        """Calls `act` or an event's `apply`, and checks the form of what it returns."""
        with _users_code(where):
            result = function(dict(state), *arguments)
        is_pair = isinstance(result, tuple) and len(result) == 2
        if not (is_pair and all(isinstance(x, Mapping) for x in result)):
            raise checks.InputError(f"{where}: must return two dicts, the state and an info")
        after, info = ({name: jnp.asarray(x) for name, x in part.items()} for part in result)
        if after.keys() != self.state_sizes.keys():
            raise checks.InputError(
                f"{where}: returned a state with the parts {list(after)}, but sizes() has "
                f"{list(self.state_sizes)}"
            )
        for name, part in after.items():
            if part.shape or part.dtype.kind not in "iub":
                raise checks.InputError(
                    f"{where}: the state's {name!r} must be one whole number, not {part.dtype} of "
                    f"shape {part.shape}"
                )
        if "infeasible" in info:
            raise checks.InputError(f"{where}: the info's 'infeasible' is esjax's own; rename it")
        for name in info.keys() - {"cost", "reward"}:  # a misspelling, such as "Costs"
            if name.lower().removesuffix("s") in ("cost", "reward") and not info[name].shape:
                raise checks.InputError(
                    f"{where}: the info's {name!r} would be a metric, and no part of the "
                    "objective, which is exactly 'cost' or 'reward'; rename it"
                )
        for name in info.keys() & {"cost", "reward"}:
            if info[name].shape:
                raise checks.refuse(f"{where}: the {name}", "of shape ()", info[name].shape)
        info = {
            name: x.astype(jnp.int32) if x.dtype.kind in "iub" else x for name, x in info.items()
        }
        # A part that is left alone stays the same object, by which the solver knows that it is.
        after = {name: x if x is state[name] else jnp.int32(x) for name, x in after.items()}
        return {name: after[name] for name in self.state_sizes}, info

    def chances_of(self, number: int, state: Parts, action: Array) -> Array:
        """The chance of each outcome of the event with this number: (outcomes,) floats."""
        event = self.event_list()[number]
        with _users_code(f"events[{number}]"), checks.inside(f"events[{number}]"):
            return event.chances(dict(state), action)

    def event_list(self) -> list[Event]:
        """`events`, checked to be a list of them."""
        with _users_code("events"):
            events = self.events()
        is_list = isinstance(events, list | tuple)
        if not (is_list and all(isinstance(x, Event) and callable(x.apply) for x in events)):
            raise checks.refuse("events", "a list of esjax.Event(law, apply)", events)
        return list(events)

    def check_laws(self) -> None:
        """Refuses a model with a fixed law that is no distribution."""
        if self._form.fault:
            raise checks.InputError(self._form.fault)

    def finite(self) -> Self:
        return self

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of models; () for a single one."""
        return jnp.shape(self._nan_if_invalid)

    @property
    def gauge(self) -> Gauge:
        return Gauge(self)

    @property
    def foreign(self) -> bool:
        return True

    @property
    def idle_action(self) -> np.ndarray:
        return self.action_rows[0]

    @property
    def word_counts(self) -> tuple[int, ...]:
        return (max(len(self.law_tables), 1),)

    @property
    def law_tables(self) -> tuple[AliasTable | None, ...]:
        """Each event's sampler, or None if its law is a function."""
        return self._law_tables

    @property
    def info_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape and type, int32 or float32, of each entry of a slot's info: its metrics."""
        _, _, info, _ = slot_shapes(self)
        return info

    @property
    def objective(self) -> Literal["cost", "reward"]:
        return _objective_of(self.info_shapes)

    def slot_cost(self, info: Parts) -> Array:
        return info["cost"] if "cost" in info else -info["reward"]

    @property
    def state_sizes(self) -> dict[str, int]:
        """`sizes`, as it was when the model was made. It can be read in traced code."""
        return dict(self._form.sizes)

    @property
    def action_rows(self) -> np.ndarray:
        """`actions`, as it was when the model was made: (actions, k) int32."""
        return np.frombuffer(self._form.actions, np.int32).reshape(-1, self._form.action_length)

    @property
    def num_states(self) -> int:
        """How many values `index` can take."""
        return math.prod(self.state_sizes.values())

    def index(self, state: Parts) -> Array:
        """A state's place in a flat table, whose axes are the parts in the order of `sizes`."""
        if self.num_states >= 2**31:
            count = checks.magnitude(self.num_states)
            raise checks.InputError(f"model: its {count} states are too many for a table")
        sizes = self.state_sizes
        return ravel([state[name] for name in sizes], sizes.values())

    def state_at(self, index: ArrayLike) -> Parts:
        """The inverse of `index`."""
        state, rest = {}, jnp.int32(index)
        for name, size in reversed(self._form.sizes):
            rest, state[name] = jnp.divmod(rest, jnp.int32(size))
        return {name: state[name] for name in self.state_sizes}

    def action_number(self, action: Array) -> Array:
        """The number of the first row of `actions` that equals an int32 action, or -1."""
        rows = self.action_rows
        low, high = rows.min(0), rows.max(0)
        # An action indexes a dense table over the rows' bounding box, unless that is too large.
        box = (high.astype(np.int64) - low + 1).tolist()
        if math.prod(box) > _MOST_CELLS:
            matches = jnp.all(rows == action[None], 1)
            return jnp.where(matches.any(), jnp.int32(jnp.argmax(matches)), -1)
        cells, first_rows = np.unique(np.ravel_multi_index((rows - low).T, box), return_index=True)
        table = np.full(math.prod(box), -1, np.int32)
        table[cells] = first_rows
        is_inside = jnp.all((action >= low) & (action <= high))
        return jnp.where(is_inside, lookup(table, ravel(action - low, box)), -1)

    def mask(self, state: Parts) -> Array:
        """Whether each row of `actions` is allowed in this state: (actions,) bool."""
        return jax.vmap(self.is_allowed, (None, 0))(state, jnp.asarray(self.action_rows))

    # How it becomes a pytree.

    def __init_subclass__(cls) -> None:
        """Refuses a subclass that hides a name by mistake, and makes its `__init__` prepare it."""
        methods = {name for name in vars(cls) if not name.startswith("_")} - _HOOKS
        for name in (inspect.get_annotations(cls).keys() | methods) & set(dir(Model)):
            raise checks.InputError(f"{cls.__name__}.{name}: is a name of esjax.Model; rename it")
        # A dataclass would ignore a new default that has no annotation.
        for name in methods & cls.__dataclass_fields__.keys() - inspect.get_annotations(cls).keys():
            raise checks.InputError(
                f"{cls.__name__}.{name}: is a field, so annotate it, as in `{name}: float = ...`"
            )
        super().__init_subclass__()
        dataclass_init = cls.__init__

        @functools.wraps(dataclass_init)
        def build(self: Model, *arguments: object, **keywords: object) -> None:
            dataclass_init(self, *arguments, **keywords)
            self._prepare()

        cls.__init__ = build  # type: ignore[method-assign, assignment]

    def _prepare(self) -> None:
        """Sorts a new model's fields, reads its sizes and actions, and builds its samplers."""
        static_fields = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            static = _is_static(field, value)
            if static:
                static_fields.append(field.name)
            self._set(**{field.name: _normalized(value, static)})
        sizes = self.sizes()
        if not (isinstance(sizes, Mapping) and sizes and all(isinstance(x, str) for x in sizes)):
            raise checks.refuse("sizes", "a dict from the name of each part to its size", sizes)
        parts = [(x, checks.count(f"sizes.{x}", n, high=2**31 - 1)) for x, n in sizes.items()]
        with jax.ensure_compile_time_eval():
            rows = _checked_actions(self.actions())
        self._set(_form=Form(tuple(parts), rows.tobytes(), rows.shape[1], tuple(static_fields), ""))
        tables: list[AliasTable | None] = []
        nan_if_invalid = jnp.float32(0)
        for k, event in enumerate(self.event_list()):
            try:
                table = event.table()
            except checks.InputError as error:
                table = None
                self._set(_form=self._form._replace(fault=f"events[{k}].{error}"))
            tables.append(table)
            # Compiled code cannot raise, so a traced law that is invalid makes the objective NaN.
            if table and is_traced(table):
                nan_if_invalid = jnp.where(table.is_valid, nan_if_invalid, jnp.nan)
        self._set(_law_tables=tuple(tables), _nan_if_invalid=nan_if_invalid)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        """For JAX: the fields that are traced, and apart from them all that is static."""
        attributes, static_names = vars(self), ("_form", *self._form.static_fields)
        names = [x.name for x in dataclasses.fields(self) if x.name not in static_names]
        names += ["_law_tables", "_nan_if_invalid"]
        children = [(jax.tree_util.GetAttrKey(name), attributes[name]) for name in names]
        return children, (tuple(names), tuple((name, attributes[name]) for name in static_names))


def _is_static(field: dataclasses.Field[object], value: object) -> bool:
    """Whether a field is part of the compiled program, and so no leaf.

    Whole numbers are, since they are usually sizes, and so are flags, text and functions. A field
    that is annotated as a float or an array is a leaf even if it is given a whole number.
    """
    leaves = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Pytree))
    numeric = numbers.Real, np.ndarray, jax.Array, Pytree
    is_numeric = all(isinstance(x, numeric) and not isinstance(x, bool) for x in leaves)
    if field.metadata.get("static") or not is_numeric:
        return True
    if re.search("float|Array", str(field.type)):
        return False
    return all(isinstance(x, numbers.Integral) for x in leaves)


def _normalized(value: object, static: bool) -> object:
    """A field's value with tuples for its lists and, unless it is static, floats for its ints."""
    if type(value) in (list, tuple):
        return tuple(_normalized(x, static) for x in value)  # type: ignore[attr-defined]
    if isinstance(value, numbers.Real):
        return np.asarray(value).item() if static else float(value)
    return value


def _checked_actions(actions: ArrayLike) -> np.ndarray:
    """What `Model.actions` gave, as an int32 matrix."""
    checks.untraced("actions", actions)
    wanted = "a matrix of whole numbers that fit in int32, with a row for each action"
    try:
        rows = np.asarray(actions)
    except ValueError:
        raise checks.refuse("actions", wanted, actions) from None
    is_matrix = rows.ndim == 2 and rows.size > 0 and rows.dtype.kind in "iu"
    if not is_matrix or (rows.astype(np.int32) != rows).any():
        raise checks.refuse("actions", wanted, actions)
    return rows.astype(np.int32)


@contextlib.contextmanager
def _users_code(where: str) -> Iterator[None]:
    """Runs a model's method under JAX's usual type rules, and explains its commonest mistake."""
    try:
        with jax.numpy_dtype_promotion("standard"):
            yield
    except _TRACER_ERRORS as error:
        raise checks.InputError(
            f"{where}: uses a state, an action or a float field as a Python value, which it is not "
            "in compiled code; write jnp.where for `if`, & and | for `and` and `or`, "
            "jnp.asarray(table)[k] for table[k], and jax.numpy for NumPy and math"
        ) from error


def _objective_of(info: Mapping[str, object]) -> Literal["cost", "reward"]:
    """Which of the two an info has. It must have just one."""
    if ("cost" in info) == ("reward" in info):
        raise checks.InputError(
            f"model: a slot's infos must have either 'cost' or 'reward', and they have {list(info)}"
        )
    return "cost" if "cost" in info else "reward"

"""A model as a Markov decision process: its tables, the states that it reaches, and its backup."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its parts load when first used
from jax import Array, lax

from esjax.arrays import checks, random_words
from esjax.arrays.identity import Identity, running
from esjax.arrays.memory import check_fits
from esjax.exact import value_iteration
from esjax.exact.derived.end_components import EndComponents
from esjax.exact.derived.events import EventMatrix, Events, event_shape
from esjax.exact.markov_chain import REMEDY, Bounds, MarkovChain, explore
from esjax.exact.mdp import Mdp, Table
from esjax.exact.value_iteration import AnyArray, Tolerance, span
from esjax.interface import faults, tables
from esjax.interface.event import Parts
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.tables import Decision, Effect
from esjax.policies.base import Policy
from esjax.policies.table import ModelTable, check_memoryless, fill_table

_REMEDY = "it can still be simulated and learned on, as with esjax.evaluate and esjax.train"
_PATIENCE = 400  # sweeps, after which the end components are looked for
_MOST_PAIRS = 4e9  # states times actions, each of which a sweep visits
# The memory for each state, post-decision state, entry of a table, and entry of an event's matrix.
_STATE_BYTES, _LAYER_BYTES, _TABLE_BYTES, _MATRIX_BYTES = 128, 32, 12, 28

_Tables = tuple[Array, Effect, list[tuple[Array, Effect]], Parts]


class TooLargeError(checks.InputError):
    """A model that cannot be written out as tables."""


def check_size(model: Model) -> Identity:
    """Refuses a model that is too large to solve, and returns the identity of its traced code."""
    checks.untraced("model", model)
    if model.batch_shape:
        raise checks.InputError("env: is a stack of models; pass one at a time")
    states, actions = model.num_states, len(model.action_rows)
    what = f"its {checks.magnitude(states)} states and {actions} actions"
    if states * actions > _MOST_PAIRS or states >= 2**31:
        raise TooLargeError(f"model: {what} are too many to solve; {_REMEDY}")
    identity = tables.identify_model(model)
    with running(identity):
        allowed, effect, events, _ = _tabulate.eval_shape(model, faults.fixed_laws(model))
    entries = sum(table.size for table in jax.tree.leaves((allowed, effect)))
    outcomes = sum(math.prod(event_shape(model.state_sizes, *event)) for event in events)
    _check_fits(what, _STATE_BYTES * states + _TABLE_BYTES * entries + _MATRIX_BYTES * outcomes)
    return identity


def _check_fits(what: str, size: int) -> None:
    """Raises a `TooLargeError` unless memory holds so many bytes."""
    try:
        check_fits("model", what, size, _REMEDY)
    except checks.InputError as error:
        raise TooLargeError(*error.args) from None


def check_model(model: Model) -> None:
    """Raises an `InputError` that names the state and the action of a mistake in a model.

    It looks for chances that are negative or do not add up to 1, a part that leaves its range, a
    first action that is not allowed, and a cost or reward that is not finite. It tries every state
    that some run can reach, with every allowed action and every outcome that has a chance. If the
    model is too large to solve, it tries only the states of a few short runs.
    """
    if not isinstance(model, Model):
        raise checks.refuse("model", "an instance of an esjax.Model", model)
    for one in faults.members(model):
        try:
            ModelMdp(one, Objective())
        except TooLargeError:
            faults.check_cheaply(one)


class ModelMdp(Mdp):
    """The tables of a model that has been checked in every state that it can reach.

    States are numbered as by `Model.index`, and actions by their rows in `Model.actions`.
    """

    system: Model

    def __init__(self, model: Model, objective: Objective) -> None:
        self._identity = check_size(model)
        self.system, self.objective, self.size = model, objective, model.num_states
        sizes, laws = model.state_sizes, faults.fixed_laws(model)
        with running(self._identity):
            allowed, effect, events, first_states = jax.device_get(_tabulate(model, laws))
        self.start = _first_state(sizes, first_states)
        for number, law in enumerate(laws):
            if law:  # its chances are in float64, which the traced tables are not
                _, effects = events[number]
                any_action_and_state = [1] * (len(sizes) + 1)
                events[number] = law.chances.reshape(*any_action_and_state, -1), effects
        self.unit = objective.weight * _least_cost([effect.cost, *(x.cost for _, x in events)])

        # Actions that no event tells apart share a layer of post-decision states.
        layers, examples = _classes(len(model.action_rows), jax.tree.leaves(events))
        what = f"the values of {len(examples)} classes of action in {self.size} states"
        _check_fits(what, _LAYER_BYTES * len(examples) * self.size)
        if len(examples) * self.size >= 2**31:  # their indices are int32
            raise TooLargeError(f"model: {what} are too many; {_REMEDY}")
        events = jax.tree.map(lambda table: table[examples] if len(table) > 1 else table, events)
        matrices = [EventMatrix(sizes, *event) for event in events]
        self.events = Events(matrices, (len(examples), *sizes.values()))
        self.decision: Decision = _decision(model, allowed, effect, layers)

        is_wrong_action = faults.is_wrong(sizes, effect) & allowed
        self._reachable = self._explore_checking(is_wrong_action, allowed)

    def _explore_checking(self, is_wrong: Array, allowed: Array) -> np.ndarray:
        """A mask of the states that a run can reach. It raises at the first fault among them."""
        is_faulty = np.broadcast_to(is_wrong.any(0) | ~allowed[0], self.events.shape[1:]).ravel()

        def checked_successors(states: np.ndarray) -> np.ndarray:
            """A mask of the states that can follow these."""
            if (is_faulty & states).any():
                raise self._decision_fault(int((is_faulty & states).argmax()), is_wrong)
            after = np.asarray(_spread(self.decision, states, self.events.shape))
            *before_each, next_states = self.events.spread_by_stage(after)
            for number, (event, event_inputs) in enumerate(zip(self.events.matrices, before_each)):
                if event.wrong.any() and (event.wrong & event_inputs).any():
                    raise self._event_fault(number, states)
            return next_states.any(0).ravel()

        return explore(self.start, self.size, checked_successors)

    @property
    def states(self) -> np.ndarray:
        return self._reachable

    def residual(self, values: AnyArray, spare: AnyArray | None = None) -> np.ndarray:
        return np.asarray(_least(self.decision, self._after(values))) - np.asarray(values)

    def greedy(self, values: AnyArray) -> tuple[np.ndarray, ModelTable]:
        least, numbers = jax.device_get(_best(self.decision, self._after(values)))
        return least - values, ModelTable.of(self.system, numbers)

    def _after(self, values: AnyArray) -> np.ndarray:
        """For each post-decision state, flat: the events' mean cost plus the next state's value."""
        after = self.events.expect(self.objective.factor * np.asarray(values))
        if self.events.cost.any():
            after = (after.reshape(self.events.shape) + self.events.cost).ravel()
        return after

    def chain(self, policy: Policy, quick: bool = False) -> tuple[MarkovChain, np.ndarray]:
        with running(self._identity):
            numbers = _action_numbers(self.system, policy)
        allowed, cost, after = self._take_action(numbers)
        if not allowed.all():  # as in the simulator, the first action replaces a forbidden one
            _, cost, after = self._take_action(np.where(allowed, numbers, 0))
        entries = np.ones(self.size), (np.arange(self.size), after)
        moves = scipy.sparse.csr_array(entries, (self.size, math.prod(self.events.shape)))
        event_cost = np.broadcast_to(self.events.cost, self.events.shape).ravel()[after]
        return MarkovChain(moves, self.events, self.start, quick), cost + event_cost

    def mean_bounds(self, residual: AnyArray, policy: Table, sweeps: int, width: float) -> Bounds:
        residual, (chain, _) = np.asarray(residual), self.chain(policy, quick=True)
        lower, _ = span(residual, self.states)
        _, upper = span(residual, chain.reached)  # the policy's cost rests on these states alone
        if upper - lower > width and sweeps > _PATIENCE:
            # Along the policy's chain, the residual has the same long-run mean as the cost.
            _, upper = chain.mean(residual, Tolerance(rtol=1e-12, atol=width / 4))
            if self._components:
                lower = max(lower, self._components.lower_bound(residual, self.start, sweeps))
        return lower, upper

    @functools.cached_property
    def _components(self) -> EndComponents | None:
        """The model's end components, or None if its graph does not fit in memory."""
        actions, states, afters = len(self.system.action_rows), [], []
        if not EndComponents.fit(self.events, actions):
            return None
        for action in range(actions):
            allowed, _, after = self._take_action(action)
            states.append(np.flatnonzero(allowed & self.states))
            afters.append(after[states[-1]])
        return EndComponents(self.events, np.concatenate(states), np.concatenate(afters))

    def rounding_error(self, values: AnyArray, cost: float) -> float:
        num_laws = sum(table is not None for table in self.system.law_tables)
        return value_iteration.rounding_error(values, cost, num_laws, self.states)

    def to_table(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.events.shape[1:])

    def _take_action(self, numbers: np.ndarray | int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each state: whether an action is allowed, its cost, and its post-decision state.

        `numbers` is one action for all states, or one for each.
        """
        chosen = np.broadcast_to(numbers, self.size).reshape(1, *self.events.shape[1:])

        def read(table: Array) -> np.ndarray:
            whole = np.broadcast_to(table, self.decision.shape)
            return np.take_along_axis(whole, chosen, 0).ravel()

        after = functools.reduce(np.add, map(read, self.decision.offsets))
        return read(self.decision.allowed), read(self.decision.cost), after

    def _decision_fault(self, index: int, wrong: Array) -> checks.InputError:
        """The error for a state whose first action is forbidden, or that has a `wrong` action."""
        model, parts = self.system, np.unravel_index(index, self.events.shape[1:])
        by_state = np.moveaxis(np.broadcast_to(wrong, self.decision.shape), 0, -1)
        action = by_state[parts].argmax()  # the first wrong action, or 0 if there is none
        return faults.explain(model, model.state_at(index), model.action_rows[action])

    def _event_fault(self, number: int, states: np.ndarray) -> checks.InputError:
        """The error for a faulty event, traced back to one of these states and an action."""
        model, wrong = self.system, self.events.matrices[number].wrong
        leads_to_fault = self.events.before(number, wrong.astype(float)).ravel() > 0
        for action in range(len(model.action_rows)):
            allowed, _, after = self._take_action(action)
            is_origin = states & allowed & leads_to_fault[after]
            if is_origin.any():
                break
        index = is_origin.argmax()
        # Follow that one move forward, to the faulty state in which the event then acts.
        only_after = np.arange(len(leads_to_fault)) == after[index]
        event_inputs = self.events.spread_by_stage(only_after)[number]
        state = model.state_at(index)
        event_state = model.state_at((event_inputs & wrong).argmax() % self.size)
        return faults.explain(model, state, model.action_rows[action], number, event_state)


@jax.jit
def _tabulate(model: Model, laws: list[faults.FixedLaw | None]) -> _Tables:
    """Whether the actions are allowed, their effect, each event's tables, and 64 first states.

    This runs in the user's precision, so that the tables hold just what the simulator computes.
    """
    events = [
        tables.tabulate(model, functools.partial(faults.law_and_effects, model, number, law))
        for number, law in enumerate(laws)
    ]
    words = np.random.default_rng(0).integers(2**32, size=(64, 2), dtype=np.uint32)
    first_states = jax.vmap(model.reset)(random_words.as_key(jnp.asarray(words)))
    return *tables.decision_tables(model), events, first_states


def _first_state(sizes: dict[str, int], firsts: dict[str, np.ndarray]) -> int:
    """The index of the first state, from those of some runs, which must all be the same."""
    for name, size in sizes.items():
        if firsts[name].min() != firsts[name].max() or not 0 <= firsts[name][0] < size:
            raise checks.InputError(
                f"reset: must always give {name!r} the same value, from 0 to {size - 1}; let an "
                "event of the first slot draw a random start"
            )
    return int(np.ravel_multi_index([firsts[name][0] for name in sizes], tuple(sizes.values())))


def _action_numbers(model: Model, policy: Policy) -> np.ndarray:
    """A policy's action in each state. It refuses a policy that is random or has memory."""
    if isinstance(policy, ModelTable):
        return np.asarray(_numbers_of(model, policy.actions))
    check_memoryless(policy, model, REMEDY)
    numbers = np.zeros(model.num_states, np.int32)
    if not fill_table(numbers, functools.partial(_numbers_taken, policy, model)):
        raise checks.InputError(f"policy: is random, so it is no table over states; {REMEDY}")
    return numbers


@jax.jit
def _numbers_of(model: Model, actions: Array) -> Array:
    """The number of each of these actions, or 0 for one that the model does not list."""
    return jax.vmap(model.action_number)(actions.astype(jnp.int32)).clip(0)


@jax.jit
def _numbers_taken(policy: Policy, model: Model, states: Array, repeats: Array) -> Array:
    """The action that a policy takes in each of these states, with new draws for each repeat."""

    def number(index: Array, repeat: Array) -> Array:
        key = random_words.as_key(jnp.stack([index, repeat]).astype(jnp.uint32))
        state, words = model.state_at(index), random_words.draw(key, policy.num_words(model))
        action, _ = model.taken(state, policy.act(model, state, words))
        return model.action_number(action)

    return jax.vmap(number)(states, repeats)


def _classes(actions: int, event_tables: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Groups the actions whose rows are equal in every table of the events.

    It returns the class of each action, and one action of each class.
    """
    marks = np.zeros((actions, 1 + len(event_tables)), np.int32)  # equal rows get equal marks
    for column, table in enumerate(event_tables):
        mark_of: dict[bytes, int] = {}
        if len(table) > 1:
            marks[:, column] = [mark_of.setdefault(row.tobytes(), len(mark_of)) for row in table]
    _, examples, classes = np.unique(marks, return_index=True, return_inverse=True, axis=0)
    return classes.ravel().astype(np.int32), examples


def _least_cost(costs: list[np.ndarray]) -> float:
    """The least size of any cost that is not 0, or 1 if they all are."""
    least = min(np.abs(x).min(where=np.abs(x) > 0, initial=np.inf) for x in costs)
    return float(least) if least < np.inf else 1.0


@functools.partial(jax.jit, static_argnames="shape")
def _spread(decision: Decision, states: Array, shape: tuple[int, ...]) -> Array:
    """A flat mask of the post-decision states, of this shape, to which these states can lead."""
    size = math.prod(shape)

    def mark(action: Array, after: Array) -> Array:
        allowed, _, place = decision.of_action(action)
        place = jnp.where(allowed & states.reshape(shape[1:]), place, size)  # `size` is dropped
        return after.at[place].set(True, mode="drop")

    return lax.fori_loop(jnp.int32(0), jnp.int32(decision.shape[0]), mark, jnp.zeros(size, bool))


_decision = jax.jit(Decision.of)
_least = jax.jit(lambda decision, after: decision.best(after)[0])
_best = jax.jit(Decision.best)

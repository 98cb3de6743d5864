"""The mistakes that a model can hold: how each is seen, what it is called, and a quick search."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import checks, random_words
from esjax.arrays.alias import AliasTable
from esjax.arrays.identity import running
from esjax.interface import tables
from esjax.interface.event import Parts, is_no_law
from esjax.interface.model import Model
from esjax.interface.tables import Effect

_RUNS, _SLOTS, _ACTIONS = 32, 128, 4  # the size of the quick search


class FixedLaw(NamedTuple):
    """The outcomes of an event that can happen, and their chances in float64."""

    outcomes: np.ndarray
    chances: np.ndarray


def is_wrong(sizes: Mapping[str, int], effect: Effect) -> Array:
    """Where the cost is not finite, or a changed part is out of range."""
    outside = [(x < 0) | (x >= sizes[name]) for name, x in effect.changed.items()]
    return functools.reduce(operator.or_, outside, ~(abs(effect.cost) < np.inf))


def wrong_event(sizes: Mapping[str, int], chances: Array, effect: Effect) -> Array:
    """Where the chances are no distribution, or an outcome that can happen has a wrong effect."""
    return is_no_law(chances) | (is_wrong(sizes, effect) & (chances > 0)).any(-1)


def fixed_laws(model: Model) -> list[FixedLaw | None]:
    """The law of each event as its sampler draws it, or None if the law is a function.

    A long list is padded to a multiple of 32 outcomes with chances of 0, so that laws of similar
    rates share a compiled program.
    """

    def listed(table: AliasTable) -> FixedLaw:
        (pmf,) = table.probabilities()
        outcomes = np.flatnonzero(pmf).astype(np.int32)
        padding = -len(outcomes) % 32 if len(outcomes) > 4 else 0
        return FixedLaw(np.pad(outcomes, (0, padding), "edge"), np.pad(pmf[outcomes], (0, padding)))

    model.check_laws()
    return [None if table is None else listed(table) for table in model.law_tables]


def law_and_effects(
    model: Model, number: int, fixed: FixedLaw | None, state: Parts, action: Array
) -> tuple[Array, Effect]:
    """The chance and the effect of each outcome of an event, or of those that `fixed` lists."""
    if fixed:
        outcomes, chances = jnp.asarray(fixed.outcomes), jnp.asarray(fixed.chances)
    else:
        chances = model.chances_of(number, state, action)
        outcomes = jnp.arange(len(chances), dtype=jnp.int32)
    return chances, tables.event_effects(model, number, outcomes, state, action)


def explain(
    model: Model, state: Parts, row: np.ndarray, event: int | None = None, met: Parts | None = None
) -> checks.InputError:
    """The error that describes the fault of the action `row` in a state.

    If the fault is an event's, `event` is its number and `met` is the state just before it.
    """
    action, first, mask = jnp.asarray(row), model.action_rows[0], np.asarray(model.mask(state))
    where = f"in the state {_shown(model, state)},"
    if not mask[0]:
        what = f"the first action, {first.tolist()}, is not" if mask.any() else "no action is"
        return checks.InputError(
            f"allowed: {where} {what} allowed; the first row of actions() must be allowed in every "
            "state"
        )
    where += f" the action {row.tolist()}"
    if event is None or met is None:
        effect = tables.decision_effect(model, state, action)
        return checks.InputError(f"act: {where} {_harm(model, effect)}")
    where = f"events[{event}]: {where} leads to {_shown(model, met)}, where"
    fixed_law = fixed_laws(model)[event]
    chances, effects = jax.device_get(law_and_effects(model, event, fixed_law, met, action))
    if is_no_law(chances):
        return checks.InputError(
            f"{where} the chances must be at least 0 and add up to 1, but are "
            f"{np.array2string(chances, threshold=8, max_line_width=200)}, which add "
            f"up to {chances.sum():.6g}"
        )
    place = int((is_wrong(model.state_sizes, effects) & (chances > 0)).argmax())
    effect = jax.tree.map(lambda x: x[place], effects)
    outcome = fixed_law.outcomes[place] if fixed_law else place
    return checks.InputError(f"{where} the outcome {outcome} {_harm(model, effect)}")


def _shown(model: Model, state: Parts) -> dict[str, int]:
    return {name: int(state[name]) for name in model.state_sizes}


def _harm(model: Model, effect: Effect) -> str:
    """What is wrong with an effect, as the end of a sentence."""
    for name, value in effect.changed.items():
        size = model.state_sizes[name]
        if not 0 <= value < size:
            return f"takes {name!r} to {value}, out of its range from 0 to {size - 1}"
    return f"has a {model.objective} of {model.sign * effect.cost}".replace("nan", "NaN")


def members(model: Model) -> Iterator[Model]:
    """Each model of a stack, or the model itself. It refuses one that is traced."""
    checks.untraced("model", model)
    return (model[index] if index else model for index in np.ndindex(model.batch_shape))


def check_cheaply(model: Model) -> None:
    """Looks for mistakes along a few short runs of random actions, in a model of any size."""
    for one in members(model):
        # A slot takes words for its candidate actions, one for whether to idle, and the model's.
        shape = _RUNS, _SLOTS, _ACTIONS + 1 + one.num_words
        words = np.random.default_rng(0).integers(2**32, size=shape, dtype=np.uint32)
        with running(tables.identify_model(one)):
            is_faulty, states, actions = jax.device_get(_random_runs(one, fixed_laws(one), words))
        if is_faulty.any():  # stage 0 is the decision, and stage k + 1 is event k
            run, slot, stage = np.argwhere(is_faulty)[0].tolist()
            state = {name: jnp.asarray(x[run, slot, 0]) for name, x in states.items()}
            met = {name: jnp.asarray(x[run, slot, stage]) for name, x in states.items()}
            raise explain(one, state, actions[run, slot], stage - 1 if stage else None, met)


@jax.jit
def _random_runs(
    model: Model, laws: list[FixedLaw | None], words: Array
) -> tuple[Array, Parts, Array]:
    """Runs of random actions, from random words of (runs, slots, words).

    The *stages* of a slot are the decision and each event. By run and slot, it returns whether each
    stage is wrong, the state that each stage met, and the action.
    """
    sizes, rows = model.state_sizes, jnp.asarray(model.action_rows)

    def slot(state: Parts, words: Array) -> tuple[Parts, tuple[Array, Parts, Array]]:
        # Idling half of the time lets stores fill up, so that dear actions are tried too.
        tries = rows[random_words.below(words[:_ACTIONS], jnp.int32(len(rows)))]
        is_open = jax.vmap(model.is_allowed, (None, 0))(state, tries) & (words[_ACTIONS] % 2 == 0)
        action = jnp.where(is_open.any(), tries[is_open.argmax()], rows[0])
        after, _, draws = model.unfold(state, action, words[_ACTIONS + 1 :])
        effect = tables.decision_effect(model, state, action)
        faults = [is_wrong(sizes, effect) | ~model.is_allowed(state, rows[0])]
        for number, (law, (before, _)) in enumerate(zip(laws, draws)):
            faults.append(wrong_event(sizes, *law_and_effects(model, number, law, before, action)))
        stage_states = jax.tree.map(lambda *x: jnp.stack(x), state, *(x for x, _ in draws))
        return after, (jnp.stack(faults), stage_states, action)

    def run(words: Array) -> tuple[Array, Parts, Array]:
        first_state = model.reset(random_words.as_key(words[0, :2]))
        return lax.scan(slot, first_state, words)[1]

    return jax.vmap(kernels.kernel(run))(words)

"""What an RL agent sees of a system: observations, numbered actions, action masks and rewards."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.identity import Identity
from esjax.arrays.pytree import static
from esjax.interface.model import Model
from esjax.interface.simulator import AnyState, AnySystem
from esjax.interface.tables import identify_model
from esjax.model.actions import ActionSet, action_set, allowed_levels, present_levels
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.process import Process
from esjax.model.budget import Budget
from esjax.model.environment import Env, State, check_env
from esjax.policies.base import Policy, check_single_policy
from esjax.policies.user import wrap
from esjax.simulate.picture import run_figure

ACTIONS = "joint", "multi_discrete", "per_node"
_MOST_JOINT_NODES = 4  # the number of joint actions is exponential in the nodes

AgentFunction = Callable[[Any, Any, Array], Any]  # (observation, mask, key) -> action
Outcome = tuple[AnyState, Array, dict[str, Array]]  # the next state, the reward and the info
Draw = tuple[Array, Array]  # an action, and the mask that it was drawn under


@dataclasses.dataclass(frozen=True)
class Interface:
    """The encoding of observations and actions that all adapters share.

    A *joint* action is an index into `action_set(env)`, or into a model's `actions()`. Any other
    action holds a *level* for each node: 0 for no energy, 1 for the least energy that sends
    anything in the node's present channel, 2 for the least that sends more, and so on.

    It holds no rates and is hashable, so it serves every system of the same sizes.
    """

    actions: str  # one of ACTIONS
    sizes: tuple[Hashable, ...]
    shape: tuple[int, ...]  # of a mask: (joint actions,) or (nodes, levels)
    observation_size: int
    splits: ActionSet | None = dataclasses.field(default=None, compare=False, repr=False)
    code: Identity | None = None  # of a model, so that no program for an older version is reused

    @classmethod
    def of(cls, env: AnySystem, actions: str) -> "Interface":
        """The interface of a single system, with one of `ACTIONS`."""
        if not isinstance(env, Model):
            check_env(env, any_battery=True)
        if env.batch_shape:
            raise checks.InputError("env: is a stack of systems; pass one at a time")
        observation_size = jax.eval_shape(lambda: observe(env, env.reset(jax.random.key(0)))).size
        if isinstance(env, Model):
            if actions != "joint":
                wanted = f'"joint" for the model {type(env).__name__}'
                raise checks.refuse("actions", wanted, actions)
            shape = (len(env.action_rows),)
            return cls(actions, _sizes(env), shape, observation_size, code=identify_model(env))
        actions = checks.choice("actions", actions, ACTIONS)
        if actions != "joint":
            mask_shape = env.num_nodes, env.link.levels.shape[1]
            return cls(actions, _sizes(env), mask_shape, observation_size)
        with jax.ensure_compile_time_eval():
            splits = jax.tree.map(np.asarray, action_set(env))
        return cls(actions, _sizes(env), (len(splits),), observation_size, splits)

    def check(self, name: str, env: AnySystem) -> None:
        """Refuses a system in which the same action or observation would mean something else."""
        if _sizes(env) != self.sizes:
            cause = "has other nodes, buffers, links or senders, and so other actions"
            raise checks.InputError(f"{name}: {cause}; make an adapter for it")

    def mask(self, env: AnySystem, state: AnyState) -> Array:
        """The actions that are feasible and waste no energy. Levels are judged node by node."""
        if isinstance(env, Model):
            return env.mask(state)
        if self.splits is None:  # the action is a level for each node
            return allowed_levels(env, state, env.budget(state))
        # The members of a stack have the same actions, but not the same masks.
        return (self.splits if env.member is None else action_set(env)).mask(state)

    def energy(self, env: AnySystem, state: AnyState, action: ArrayLike) -> Array:
        """What an action asks of `env.step`: each node's units of energy, or a model's row."""
        action = jnp.asarray(action).astype(jnp.int32)
        action_shape = self.shape[:-1]  # a mask's shape, without its axis of choices
        if action.ndim == 0 and action_shape == (1,):  # agents often squeeze a lone node's axis
            action = action[None]
        if action.shape != action_shape:
            wanted = "one number" if self.actions == "joint" else "one level for each node"
            raise checks.InputError(f"action: must be {wanted}, not of shape {action.shape}")
        if self.actions == "joint":
            rows = env.action_rows if self.splits is None else self.splits.actions
            return jnp.take(rows, action, axis=0, mode="clip")
        levels, _ = present_levels(env, state)
        return jnp.take_along_axis(levels, action[:, None].clip(0), 1, mode="clip")[:, 0]

    def step(self, env: AnySystem, state: AnyState, action: ArrayLike, key: Array) -> Outcome:
        """The next state, the reward, and the slot's `Info` as a dict with the next mask."""
        state, info = env.step(state, self.energy(env, state, action), key)
        entries = info if isinstance(info, dict) else info._asdict()
        return state, -env.slot_cost(info), entries | {"action_mask": self.mask(env, state)}

    def sample(self, env: AnySystem, key: Array | None, logits: Array, seen: Array) -> Draw:
        """Draws a feasible action for the observation `seen`, from the softmax of masked logits.

        Levels are drawn node by node, from what is left. With no key, it takes the likeliest.
        """
        shapes = {"logits": (logits, self.shape), "observation": (seen, (self.observation_size,))}
        for name, (given, shape) in shapes.items():
            if jnp.shape(given) != shape:
                wanted = f"of shape {shape}, not {jnp.shape(given)}; use jax.vmap for a batch"
                raise checks.InputError(f"{name}: must be {wanted}")
        # The largest of the logits plus Gumbel noise is a draw from their softmax.
        scores = jnp.asarray(logits, jnp.float32)
        if key is not None:
            scores += jax.random.gumbel(key, self.shape, jnp.float32)
        state = _observed_state(env, jnp.asarray(seen))
        mask = self.mask(env, state)
        if self.actions == "joint":
            return _best(scores, mask), mask

        def choose(budget: Budget, node: tuple[Array, ...]) -> tuple[Budget, Draw]:
            scores, levels, is_allowed = node
            is_allowed &= budget.allows(levels)
            level = _best(scores, is_allowed)
            return budget.after(levels[level]), (level, is_allowed)

        nodes = scores, present_levels(env, state)[0], mask
        return lax.scan(choose, env.budget(state), nodes)[1]


class AgentPolicy(Policy):
    """An agent that maps observations to action numbers, as a policy. See `as_policy`."""

    function: Any  # if it is a pytree, its arrays are leaves
    interface: Interface = static()

    def __call__(self, env: AnySystem, state: AnyState, key: Array) -> Array:
        self.check(env)
        check_single_policy(self)
        return self.interface.energy(env, state, self.action(env, state, key))

    def action(self, env: AnySystem, state: AnyState, key: Array) -> Any:
        """The agent's action, as the adapter's `step` would take it."""
        return self.function(observe(env, state), self.interface.mask(env, state), key)

    def check(self, env: AnySystem) -> None:
        self.interface.check("env", env)

    @classmethod
    def of(cls, function: AgentFunction, interface: Interface) -> "AgentPolicy":
        """The policy of a user's function."""
        if not callable(function) or isinstance(function, type | Policy):
            raise checks.refuse("function", "(observation, mask, key) -> action", function)
        return cls(wrap(function).function, interface)  # type: ignore[attr-defined]


class TakesAgents:
    """An adapter whose agents can be scored by esjax."""

    _interface: Interface

    def as_policy(self, function: AgentFunction) -> Policy:
        """An agent as an esjax policy, for `evaluate`, `compare` and `tasks.score`.

        esjax's own policies return units of energy, so an agent's action numbers need this.

        Args:
          function: `(observation, mask, key) -> action` for one copy, in JAX. The mask is boolean.
            If it is a pytree, such as `jax.tree_util.Partial(apply, weights)`, its arrays are the
            policy's, and `esjax.batched` can make a batch of their leading axis.
        """
        return AgentPolicy.of(function, self._interface)


def default_actions(env: AnySystem, levels: str = "multi_discrete") -> str:
    """The form of action that a registered task has, unless another is asked for."""
    return "joint" if isinstance(env, Model) or env.num_nodes <= _MOST_JOINT_NODES else levels


def observe(env: AnySystem, state: AnyState) -> Array:
    """The queues, the charge, the memory of each Markov process and the channels, in [0, 1].

    For a model, it is the parts of the state, in the order of `sizes()`.
    """
    if isinstance(env, Model):
        return jnp.stack([_scaled(state[x], max(n - 1, 1)) for x, n in env.state_sizes.items()])
    parts = [_scaled(state.queues, env.link.buffers), _scaled(state.energy, env.energy_buffer)]
    parts += map(_scaled_memory, env.processes, state.memory)
    fading_nodes = np.flatnonzero(env.link.states > 1)
    parts.append(_scaled(env.channel(state)[fading_nodes], env.link.states[fading_nodes] - 1))
    return jnp.hstack(parts)


def observe_locally(env: Env, state: State) -> Array:
    """A row for each node: its part of `observe`, with the charge and the harvest's memory.

    The columns are the queue, the charge, the memory of the node's arrivals, that of the harvest,
    and the node's channel. Each of the last three is left out if no node has it.
    """
    *arrival_memories, harvest_memory = map(_scaled_memory, env.processes, state.memory)
    columns = [_scaled(state.queues, env.link.buffers), _scaled(state.energy, env.energy_buffer)]
    if any(memory.size for memory in arrival_memories):
        by_node = [  # each process's memory is spread over the nodes it feeds, as 0 if it has none
            jnp.resize(memory if memory.size else 0.0, (process.width,))
            for memory, process in zip(arrival_memories, env.data)
        ]
        columns.append(jnp.concatenate(by_node, dtype=jnp.float32))
    columns += list(harvest_memory)
    if env.link.states.max() > 1:
        columns.append(_scaled(env.channel(state), np.maximum(env.link.states - 1, 1)))
    return jnp.stack([jnp.broadcast_to(x, (env.num_nodes,)) for x in columns], 1)


def picture(states: AnyState, info: Mapping[str, Array] | None, first_slot: int = 0) -> Any:
    """The figure of `esjax.plot_run` for one state, or for states and infos stacked by slot."""
    queues, energy = jnp.atleast_2d(states.queues), jnp.atleast_1d(states.energy)
    if energy.ndim > 1:
        raise checks.InputError("state: is a batch of runs; pick one")
    if info is None:
        return run_figure(queues, energy, first_slot=first_slot)
    harvested = jnp.reshape(info["harvested"], (len(energy), -1))[:, 0]  # JaxMARL's is by agent
    return run_figure(queues, energy, harvested, jnp.atleast_2d(info["used"]), first_slot)


def _observed_state(env: Env | Model, observation: Array) -> AnyState:
    """The inverse of `observe`, as far as masks depend on it: the arrivals' memory is left out."""

    def whole(share: Array, most: int | np.ndarray) -> Array:
        return jnp.rint(share * np.float32(most)).astype(jnp.int32)

    if isinstance(env, Model):
        sizes = env.state_sizes.items()
        return {name: whole(share, size - 1) for share, (name, size) in zip(observation, sizes)}
    nodes, fading_nodes = env.num_nodes, np.flatnonzero(env.link.states > 1)
    last_entries = observation[len(observation) - len(fading_nodes) :]
    fading_states = whole(last_entries, env.link.states[fading_nodes] - 1)
    channels = jnp.zeros(nodes, jnp.int32).at[fading_nodes].set(fading_states)
    queues = whole(observation[:nodes], env.link.buffers)
    energy = whole(observation[nodes], env.energy_buffer)
    return State(queues, energy, (channels,))  # `env.channel` reads the last entry of the memory


def _scaled_memory(process: Process, memory: Array) -> Array:
    """What a process remembers, as a vector. It is empty for independent arrivals."""
    if isinstance(process, AutoregressiveProcess):
        return _scaled(memory, process.cap)
    if process.num_contexts > 1:
        return _scaled(process.context(memory), process.num_contexts - 1)[None]
    return jnp.zeros(0, jnp.float32)


def _scaled(amount: Array, most: int | np.ndarray) -> Array:
    return jnp.minimum(amount.astype(jnp.float32) / np.float32(most), 1)


def _best(scores: Array, allowed: Array) -> Array:
    """The allowed entry with the highest score. Entry 0 spends nothing, so it is always allowed."""
    return jnp.argmax(jnp.where(allowed, scores, -jnp.inf)).astype(jnp.int32)


def _sizes(env: Env | Model) -> tuple[Hashable, ...]:
    """All that must be equal for two systems to have the same observations and actions."""
    if isinstance(env, Model):
        return *env.state_sizes.items(), env.action_rows.shape, env.action_rows.tobytes()
    return env.link.sizes, env.energy_buffer, env.link, env.age_nodes, env.max_senders

"""A user's code is run as it is at the call, and compiled only if it has changed."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from tests.systems import KEY, assert_same, poisson

ENV = poisson([0.6, 0.4], 4, 5, 8)
SHORT = {"eval_steps": 1000, "eval_envs": 2, "warmup": 100, "seeds": 2, "curve_points": 0}
USES_HELPER = "def mine(env, state, key): return 2 * helper(state.queues)"
HELPER = "def helper(queues): return queues > {}"
READS_LEVEL = "def helper(queues): return queues > LEVEL\n"

# What is defined once, and the cell that is then run for each level.
CHANGES = {
    "helper": (USES_HELPER, HELPER),
    "jitted helper": (USES_HELPER, "@jax.jit\n" + HELPER),
    "global of a jitted helper": (f"@jax.jit\n{READS_LEVEL}{USES_HELPER}", "LEVEL = {}"),
    "array of a jitted helper": (
        f"@jax.jit\n{READS_LEVEL}{USES_HELPER}",
        "LEVEL = jnp.full(2, {})",
    ),
    "inlined helper": (
        f"{READS_LEVEL}helper = jax.jit(helper, inline=True)\n{USES_HELPER}",
        "LEVEL = {}",
    ),
    "jitted policy": ("@jax.jit\n" + USES_HELPER, HELPER),
    "branch": (
        f"{READS_LEVEL}def mine(env, state, key):\n"
        " return 2 * jax.lax.cond(state.energy > 99, helper, helper, state.queues)",
        "LEVEL = {}",
    ),
    "custom_jvp": (
        "@jax.custom_jvp\ndef shift(x): return x - LEVEL\n"
        "shift.defjvp(lambda x, dx: (shift(*x), dx[0]))\n"
        "def mine(env, state, key): return 2 * (shift(1.0 * state.queues) > 0)",
        "LEVEL = {}",
    ),
    "rule of a gradient": (
        "@jax.custom_jvp\ndef same(x): return x\n"
        "same.defjvp(lambda x, dx: (x[0], LEVEL * dx[0]))\n"
        "def mine(env, state, key): return 2 * (state.queues > jax.grad(same)(1.0))",
        "LEVEL = {}.0",
    ),
    "callback": (
        "def mine(env, state, key):\n level = LEVEL\n"
        " return jax.pure_callback(lambda x: np.int32(2 * (x > level)), state.queues, state.queues,"
        " vmap_method='expand_dims')",
        "LEVEL = {}",
    ),
    **{
        f"{kind} in place": (
            f"LEVEL = np.zeros(2, '{kind}')\n{READS_LEVEL}{USES_HELPER}",
            "LEVEL[:] = {}",
        )
        for kind in ("float32", "float64", "int64")
    },
    "file": (
        "def mine(env, state, key): return 2 * (state.queues > np.load(FILE))",
        "np.save(FILE, {})",
    ),
    "import": (
        "def mine(env, state, key):\n import my_settings\n"
        " return 2 * (state.queues > my_settings.level)",
        "sys.modules['my_settings'].level = {}",
    ),
    "environment variable": (
        "def mine(env, state, key): return 2 * (state.queues > int(os.environ['MY_LEVEL']))",
        "os.environ['MY_LEVEL'] = '{}'",
    ),
    "attribute": (
        "@dataclasses.dataclass\nclass Rule:\n level: int = 0\n"
        " def __call__(self, env, state, key): return 2 * (state.queues > self.level)\n"
        "mine = Rule()",
        "mine.level = {}",
    ),
    "subclass": (
        "class Rule(esjax.Policy):\n"
        " def __call__(self, env, state, key): return 2 * helper(state.queues)\nmine = Rule()",
        HELPER,
    ),
    "first carry": (
        "mine = esjax.Recurrent(lambda env, key: LEVEL,"
        " lambda level, env, state, *_: (level, 2 * (state.queues > level)))",
        "LEVEL = {}",
    ),
}


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Runs a cell, and gives the variables."""
    monkeypatch.setenv("MY_LEVEL", "")
    monkeypatch.setitem(sys.modules, "my_settings", types.ModuleType("my_settings"))
    names = {"__name__": "__main__", "FILE": tmp_path / "level.npy"}
    exec("import dataclasses, os, sys, esjax, jax, jax.numpy as jnp, numpy as np", names)
    return lambda cell: exec(cell, names) or names


def assert_acts_at(level, policy):
    run = esjax.record(ENV, policy, KEY, steps=40)
    assert len(np.unique(run.action)) == 2
    np.testing.assert_array_equal(run.action, 2 * (np.asarray(run.state.queues) > level))


@pytest.mark.parametrize("change", CHANGES)
def test_a_policy_acts_as_it_is_now_and_compiles_only_after_a_change(change, notebook, compiled):
    definitions, cell = CHANGES[change]
    notebook(definitions)
    for level in (0, 3):
        assert_acts_at(level, notebook(cell.format(level))["mine"])
    compiled.clear()
    assert_acts_at(3, notebook("")["mine"])
    assert bool(compiled) == (change == "callback")  # its function is new in each trace


def test_a_cell_that_is_run_again_unchanged_compiles_nothing(notebook, compiled):
    for _ in range(2):
        compiled.clear()
        assert_acts_at(1, notebook(f"{HELPER.format(1)}\n{USES_HELPER}")["mine"])
    assert not compiled


def test_a_program_has_the_same_digest_in_another_process(notebook):
    cell = (
        "import esjax, jax, numpy as np\nfrom esjax.policies.user import as_policy\n"
        "env = esjax.make_env(data=[esjax.Poisson(0.6)] * 2, energy=esjax.Poisson(4.0),"
        " data_buffer=5, energy_buffer=8)\n"
        "def mine(env, state, key):\n"
        " scores = jax.nn.relu(np.eye(2) @ state.queues).at[0].add(jax.random.normal(key))\n"
        " return jax.lax.cond(state.energy > 1, jax.numpy.argsort, jax.numpy.int32, scores)\n"
        "digest = as_policy(mine, env).code.identity.digest"
    )
    command = [sys.executable, "-c", cell + "\nprint(digest)"]
    said = subprocess.run(command, capture_output=True, text=True, check=True)
    assert said.stdout.strip() == notebook(cell)["digest"]


def test_weights_that_are_traced_are_never_taken_for_others():
    def actions(level):
        return esjax.record(ENV, lambda _, x, key: 2 * (x.queues > level), KEY, steps=40)

    runs = jax.vmap(actions)(jnp.array([0, 3]))
    levels = np.array([0, 3])[:, None, None]
    np.testing.assert_array_equal(runs.action, 2 * (runs.state.queues > levels))


def test_every_measure_follows_a_redefined_helper(notebook, tmp_path):
    notebook(USES_HELPER)
    task = esjax.tasks.make("Paper4a-v0")
    found = []

    def above(level, env, state, key):
        return (state.queues > level) * 2

    for level in (0, 3):
        mine = notebook(HELPER.format(level))["mine"]
        exact = esjax.exact_cost(ENV, mine)
        simulated = esjax.evaluate(ENV, mine, KEY, num_envs=8, steps=2000, warmup=200).cost.mean()
        study = esjax.compare(ENV, {"mine": mine}, out=tmp_path, overwrite=True, **SHORT)
        assert [simulated, study.summary.cost[0]] == pytest.approx([exact] * 2, rel=0.3)
        literal = jax.tree_util.Partial(above, float(level))
        score = esjax.tasks.score("Paper4a-v0", mine).cost
        assert score == pytest.approx(esjax.exact_cost(task, literal), rel=1e-3)
        found.append(exact)
    assert found == pytest.approx([0.57, 6.27], abs=0.01)


LEARNER = """
def step(level, _): return level + STRIDE, None
class Climb(esjax.Learner):
    default_steps, slots_per_update = 1, 1
    def init(self, env, key): return jnp.zeros(())
    def update(self, env, level): return jax.lax.scan(step, level, length=3)[0], level
    def policy(self, env, level): return lambda _, state, key: helper(state.queues, level)
def helper(queues, level): return 2 * (queues > level)
climb = Climb()
"""


def test_a_learner_trains_as_it_is_now(notebook, compiled):
    notebook(LEARNER)
    for stride in (0, 1, 1):
        compiled.clear()
        result = esjax.train(ENV, notebook(f"STRIDE = {stride}")["climb"], KEY, curve_points=0)
        assert_acts_at(3 * stride, result.policy[0])
    assert not compiled


def test_a_schedule_is_read_as_it_is_now(notebook):
    learner = esjax.QLearning(step_size=notebook("rate = lambda slots: RATE")["rate"])
    states = []
    for rate in (0.1, 0.5, 0.1):
        notebook(f"RATE = {rate}")
        states.append(esjax.train(ENV, learner, KEY, steps=1000, curve_points=0).state)
    assert_same(states[0], states[2])
    assert not all(jax.tree.leaves(jax.tree.map(np.array_equal, *states[:2])))


def test_a_search_runs_the_policy_as_it_is_now(notebook):
    family = notebook("family = lambda vector, env, state, key: AMOUNT + 0 * state.queues")
    learner = esjax.CrossEntropy(policy=family["family"], size=1, population=4)
    costs = []
    for amount in (0, 2):
        notebook(f"AMOUNT = {amount}")
        costs.append(esjax.train(ENV, learner, KEY, steps=2000, curve_points=0).history.cost.item())
    assert costs[0] == pytest.approx(10, abs=0.1)  # both queues stay full
    assert costs[1] < 5


def keys(env, method):
    return esjax.scenario.comparison.build(env, {"a": method}, None, None, {}).jobs[0].keys


@pytest.mark.parametrize(
    ("definitions", "cell"),
    [
        (LEARNER + "mine = climb", "STRIDE = {}"),
        (LEARNER + "mine, STRIDE = climb, 1", "def helper(queues, level): return queues + {}"),
        (LEARNER + "mine, STRIDE = climb, 1", "Climb.default_steps = 1 + {}"),
        ("mine = esjax.ActorCritic(learning_rate=lambda slots: RATE)", "RATE = {}.1"),
        (
            "mine = esjax.CrossEntropy(features=lambda env, state, named: SCALE * 1.0 * named)",
            "SCALE = {}",
        ),
        (
            "mine = dict(kind='cross_entropy', size=1, policy=lambda v, env, x, _: x.queues + UP)",
            "UP = {}",
        ),
        ("mine = esjax.batched(jax.tree_util.Partial(lambda w, env, x, key: x.queues + UP,"
         " jnp.ones(8)))", "UP = {}"),
    ],
)  # fmt: skip
def test_a_stored_run_is_keyed_by_all_the_code_that_it_ran(definitions, cell, notebook):
    notebook(definitions)
    first, second, again = (keys(ENV, notebook(cell.format(x))["mine"]) for x in (0, 3, 0))
    assert first == again
    assert set(first).isdisjoint(second)


def test_a_law_and_a_conversion_are_read_as_they_are_now(notebook):
    notebook(
        "class Fixed(esjax.Law):\n def pmf(self): return [0] * AMOUNT + [1]\n"
        "def radio(energy): return GAIN * energy\nlaw = Fixed()"
    )
    found = set()
    for amount, gain in ((1, 1), (2, 1), (2, 2)):
        names = notebook(f"AMOUNT, GAIN = {amount}, {gain}")
        laws = {"data": [names["law"]], "energy": esjax.Constant(1), "conversion": names["radio"]}
        env = esjax.make_env(**laws, data_buffer=4, energy_buffer=4)
        info = esjax.record(env, esjax.MaxWeight(battery_weight=0), KEY, steps=9).info
        assert (info.arrived[-1], info.sent[-1]) == (amount, gain)
        found.add(keys(env, "max_weight"))
    assert len(found) == 3


def test_a_policy_that_calls_back_is_scored_anew_and_needs_no_overwrite(notebook, tmp_path):
    notebook(
        "def decide(queues): return np.int32(2 * (queues > LEVEL))\n"
        "def mine(env, state, key):\n"
        " return jax.pure_callback(decide, state.queues, state.queues, vmap_method='expand_dims')"
    )
    for level, cost in ((0, 0.57), (3, 6.27)):
        mine = notebook(f"LEVEL = {level}")["mine"]
        study = esjax.compare(ENV, {"mine": mine}, out=tmp_path, **SHORT)
        assert study.summary.cost[0] == pytest.approx(cost, rel=0.3)
    assert len(list(tmp_path.glob("records/*"))) == 2

"""`check_model` names a user's mistakes, and lets harmless ones pass."""

import jax
import jax.numpy as jnp
import pytest

import esjax
from esjax.interface.faults import check_cheaply
from experiments.models.users import Paper
from tests.interface.examples import Radio, unchanged_code  # noqa: F401
from tests.systems import KEY

pytestmark = pytest.mark.usefixtures("unchanged_code")


class Slipped(Radio):
    slip: str = ""

    def allowed(self, state, action):
        stuck = {"none": state["queue"] == 2, "first": (state["queue"] == 2) & (action[0] == 0)}
        if self.slip == "empty":
            return action[0] <= state["charge"]
        if self.slip == "debt":
            return action[0] <= 2 * state["queue"]
        return super().allowed(state, action) & ~jnp.asarray(stuck.get(self.slip, False))

    def act(self, state, action):
        after, info = super().act(state, action)
        if self.slip == "nan":
            info = {"cost": jnp.where((state["queue"] == 1) & (action[0] == 2), jnp.nan, 1.0)}
        if self.slip == "misspelt":
            info = info | {"costs": action[0]}
        return after, info

    def events(self):
        send, data, energy = super().events()
        if self.slip == "sum":
            send = send._replace(
                law=lambda state, action: jnp.array([1.0, 0.25 * (action[0] == 2)])
            )
        if self.slip == "fixed":
            energy = energy._replace(law=[0.4, 0.5])
        if self.slip == "overflow":
            energy = energy._replace(apply=lambda x, _, k: (x | {"charge": x["charge"] + k}, {}))
        return [send, data, energy]


STATE = r"in the state \{'queue': \d, 'charge': \d\}"


@pytest.mark.parametrize("check", [esjax.check_model, check_cheaply])
@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("none", r"allowed: in the state \{'queue': 2, 'charge': \d\}, no action is allowed"),
        ("debt", rf"act: {STATE}, the action \[[12]\] takes 'charge' to -\d, out of its range"),
        ("nan", r"act: in the state \{'queue': 1, .*the action \[2\] has a cost of NaN"),
        ("sum", rf"events\[0\]: {STATE}, the action \[2\] .* add up to 1.25"),
        ("fixed", r"events\[2\].chances: must add up to 1, not to 0.9"),
        ("empty", r"events\[0\]: in the state \{'queue': 0, .*outcome 1 takes 'queue' to -1"),
        ("overflow", rf"events\[2\]: {STATE}, the action \[0\] .* takes 'charge' to 8"),
    ],
)
def test_a_mistake_is_named_with_its_state_and_action(check, slip, message):
    with pytest.raises(esjax.InputError, match=message):
        check(Slipped(slip=slip))


@pytest.mark.parametrize(("slip", "message"), [("sum", "1.25"), ("overflow", "'charge' to 8")])
def test_a_simulation_gives_no_number_for_a_mistaken_model(slip, message):
    def scored(model):
        return esjax.evaluate(model, lambda *_: jnp.array([2]), KEY, num_envs=8, steps=999).cost

    with pytest.raises(esjax.InputError, match=message):
        scored(Slipped(slip=slip))
    assert jnp.isnan(jax.jit(scored)(Slipped(slip=slip)).mean())


def test_a_misspelt_part_of_the_objective_is_not_taken_for_a_metric():
    with pytest.raises(esjax.InputError, match="act: the info's 'costs' would be a metric"):
        esjax.solve(Slipped(slip="misspelt"))


def test_a_new_default_with_no_annotation_is_not_ignored():
    with pytest.raises(esjax.InputError, match=r"Busy\.rate: is a field, so annotate it"):
        type("Busy", (Radio,), {"rate": 0.9})


def test_solve_checks_unasked():
    with pytest.raises(esjax.InputError, match=r"the first action, \[0\], is not|no action is"):
        esjax.solve(Slipped(slip="first"))


def test_an_outcome_with_no_chance_and_a_state_that_no_run_reaches_do_no_harm():
    class Roomy(Radio):
        def sizes(self):
            return {"queue": 9, "charge": 8}

        def act(self, state, action):
            after, info = super().act(state, action)
            return after, {"cost": jnp.where(state["queue"] > 5, jnp.nan, info["cost"])}

    check_cheaply(Roomy())
    assert esjax.solve(Roomy()).cost == pytest.approx(esjax.solve(Radio()).cost, rel=2e-6)


def test_a_model_too_large_to_solve_is_still_checked():
    class Spendthrift(Paper):
        def allowed(self, state, action):
            return True

    with pytest.raises(esjax.InputError, match="takes 'charge' to -"):
        esjax.check_model(Spendthrift((1.0,) * 3, buffer=3000))


def test_a_function_may_give_a_law():
    class Bursty(Radio):
        def events(self):
            send, data, energy = super().events()
            return [
                send._replace(law=lambda state, action: esjax.Bernoulli(1 - 0.5 ** action[0])),
                data._replace(law=lambda state, action: esjax.Poisson(self.rate + 0 * action[0])),
                energy,
            ]

    assert esjax.solve(Bursty()).cost == pytest.approx(esjax.solve(Radio()).cost, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (esjax.models.Cooperative, "efficiency", 1.5),
        (esjax.models.Deadlines, "weights", [1.0]),
        (esjax.models.Throughput, "transition", [[0.5, 0.6], [0.5, 0.5]]),
        (esjax.models.Estimation, "gains", [1.0]),
    ],
)
def test_a_bad_field_of_a_built_in_model_is_named(kind, field, value):
    with pytest.raises(esjax.InputError, match=f"^{field}: must"):
        kind(**{field: value})

"""Small models of a user's, for the tests of everything that takes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax.interface import tables

_IDENTITIES = {}


@pytest.fixture
def unchanged_code(monkeypatch):
    """Traces each kind of model once for its identity, where esjax would at every call."""
    identify = tables.identify_model

    def remembered(model):
        leaves, structure = jax.tree.flatten(model)
        kind = structure, tuple(map(np.shape, leaves))
        if kind not in _IDENTITIES:
            _IDENTITIES[kind] = identify(model)
        return _IDENTITIES[kind]

    monkeypatch.setattr(tables, "identify_model", remembered)


class Radio(esjax.Model):
    rate: float = 0.3

    def sizes(self):
        return {"queue": 6, "charge": 8}

    def actions(self):
        return np.array([[0], [1], [2]])

    def allowed(self, state, action):
        return (action[0] <= state["charge"]) & (action[0] <= 2 * state["queue"])

    def act(self, state, action):
        return state | {"charge": state["charge"] - action[0]}, {"cost": state["queue"]}

    def events(self):
        def chances(state, action):
            return jnp.array([0.5 ** action[0], 1 - 0.5 ** action[0]])

        def send(state, action, ok):
            return state | {"queue": state["queue"] - ok}, {"sent": ok}

        def refill(part, top):
            return lambda state, action, k: (state | {part: jnp.minimum(state[part] + k, top)}, {})

        return [
            esjax.Event(chances, send),
            esjax.Event(esjax.Poisson(self.rate), refill("queue", 5)),
            esjax.Event([0.4, 0.6], refill("charge", 7)),
        ]


class Wearing(esjax.Model):
    """A node harvests or sends. Emptying its battery may shrink that for good."""

    def sizes(self):
        return {"charge": 9, "worn": 3}

    def actions(self):
        return [[0], [1], [2], [3]]

    def allowed(self, state, action):
        return action[0] <= state["charge"]

    def act(self, state, action):
        bits = jnp.log2(1.0 + action[0])
        return state | {"charge": state["charge"] - action[0]}, {"reward": bits}

    def events(self):
        def risk(state, action):
            wear = jnp.where((state["charge"] == 0) & (action[0] > 0), 0.02, 0)
            return jnp.array([1 - wear, wear])

        def wear(state, action, harmed):
            return state | {"worn": jnp.minimum(state["worn"] + harmed, 2)}, {}

        def harvest(state, action, units):
            offered = state["charge"] + jnp.where(action[0] == 0, units, 0)
            return state | {"charge": jnp.minimum(offered, 8 - 3 * state["worn"])}, {}

        return [esjax.Event(risk, wear), esjax.Event(esjax.Poisson(2.0), harvest)]

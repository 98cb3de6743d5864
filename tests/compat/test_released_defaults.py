"""A folder of the first release names no defaults, so they must be remembered for it."""

import json

import pytest

from esjax.compat.folders import as_begun
from esjax.scenario import schema
from tests.systems import SAMPLES

FOLDER = SAMPLES / "learners_1"
DEFAULTS = json.loads((FOLDER / "defaults.json").read_text())  # as that release gave them


@pytest.mark.parametrize("kind", sorted(DEFAULTS.keys() - {"decomposed"}))  # that one is retired
def test_a_learner_goes_on_with_the_settings_that_it_began_with(kind):
    source = {"system": schema.read(FOLDER / "scenario.toml")["system"]}
    now = schema.check(source | {"policy": [{"kind": kind}]}, FOLDER)
    (job,) = as_begun(now, dict.fromkeys(now.results, 1)).jobs
    assert job.keys == now.jobs[0].keys
    found = {name: getattr(job.method, name, None) for name in DEFAULTS[kind]}
    assert found | {"steps": job.plan.steps} == pytest.approx(DEFAULTS[kind])

import numpy as np

import esjax
from esjax.arrays.devices import next_stretch
from esjax.learn.trainer import Trainer, TrainingPlan
from tests.systems import KEY, assert_same, poisson


def test_stretches_grow_even_if_handing_over_the_state_takes_seconds():
    overhead, each, updates = 4.0, 1e-3, 1
    for _ in range(6):
        updates = next_stretch(updates, overhead + each * updates, overhead)
    assert 2 * overhead < each * updates < 8 * overhead


def test_a_stretch_of_a_small_state_takes_under_a_second():
    assert next_stretch(100, 0.2, 0.0) == 400
    assert next_stretch(1, 30.0, 0.0) == 1


def test_threshold_tuning_goes_on_from_a_checkpoint_exactly_as_if_it_had_not_stopped():
    env, learner = poisson([0.5], 2, 4, 6), esjax.ThresholdTuning(partitions=3, trial_steps=1000)
    plan, seeds = TrainingPlan(8 * learner.slots_per_update, 0), np.arange(3, dtype=np.int32)
    trainer, saved = Trainer(env, learner, KEY, np.zeros_like(seeds), seeds, plan), []
    whole = trainer.run(trainer.start(), lambda now: saved.append(list(trainer.checkpoints(now))))
    assert [x["done"] for x in saved[0]] == [1, 1, 1]
    assert np.any(whole.history.best_cost[:, -1] < whole.history.best_cost[:, 0])
    resumed = trainer.run(trainer.resume(saved[0]), lambda _: None)
    assert_same(resumed.state, whole.state)

from esjax.arrays.devices import next_stretch


def test_stretches_grow_even_if_handing_over_the_state_takes_seconds():
    overhead, each, updates = 4.0, 1e-3, 1
    for _ in range(6):
        updates = next_stretch(updates, overhead + each * updates, overhead)
    assert 2 * overhead < each * updates < 8 * overhead


def test_a_stretch_of_a_small_state_takes_under_a_second():
    assert next_stretch(100, 0.2, 0.0) == 400
    assert next_stretch(1, 30.0, 0.0) == 1

from types import SimpleNamespace

import pytest

from cbp_compress.budget import clock
from cbp_compress.budget.costs import Costs
from cbp_compress.budget.effort import Effort, Layer
from cbp_compress.budget.fit_pacing import FIT_SHARE, SHARE_WITH_STAGES, Pacer, affordable_size, as_schedule
from cbp_compress.method.schedule import Schedule
from cbp_compress.units import parse_fit

LAYERS = [Layer(576 << n, 64 << n, 1, 3136 >> 2 * n) for n in range(4) for _ in range(4)]
COSTS = Costs(1, 0.12, 1e-11, 3e-11, LAYERS, Effort())


def test_the_fit_takes_what_the_time_and_the_steps_allow():
    def size(seconds, largest=16384, synthesis=0):
        return affordable_size(lambda size: COSTS.fit(size) + synthesis, largest, seconds)

    assert 0.45 * 300 < COSTS.fit(size(300)) < 0.75 * 300
    assert 0 == size(5) < size(300, synthesis=100) < size(300)
    assert size(600, 512) == 512


def paced(planned, share, slowness, largest=0, allowed=FIT_SHARE):
    """A fit that is worked out to take that share of the time. Returns its sizes, and the share that it took."""
    timer, sizes = SimpleNamespace(seconds=sum(COSTS.by_layer(planned)) / share, spent=0), []
    pacer = Pacer(planned, largest, timer, COSTS, allowed)
    for layer in range(len(COSTS.layers)):
        sizes.append((layer, pacer(sizes, layer)))
        timer.spent += COSTS.by_layer(sizes[-1][1], [size for _, size in sizes[:-1]])[layer] * slowness(layer)
    schedule = as_schedule(planned, sizes)
    assert Schedule(*parse_fit(str(schedule))) == schedule
    return schedule, timer.spent / timer.seconds


@pytest.mark.parametrize(("at", "factor"), [(0, 1), (0, 2), (6, 3), (12, 2)])
def test_the_fit_ends_in_time_when_the_load_changes(at, factor):
    schedule, share = paced(4096, 0.72, lambda layer: factor if layer >= at else 1)
    assert (0.5 < share < 1.03, bool(schedule.changes)) == (True, factor > 1)


def test_a_late_fit_takes_the_time_of_training_before_it_starves_its_last_layers():
    schedule, share = paced(4096, 0.72, lambda layer: 2 if layer == 12 else 1)
    assert (schedule.steps, 0.8 < share < 1) == (2048, True)


def test_a_fit_that_is_a_little_late_keeps_the_inputs_that_have_come_far():
    schedule, share = paced(4096, 0.78, lambda layer: 1.1 if layer >= 10 else 1)
    assert (bool(schedule.changes), 0.8 < share < 0.9) == (False, True)


def test_a_cut_is_taken_back_when_the_load_passes():
    schedule, _ = paced(4096, 0.55, lambda layer: 4 if layer < 3 else 1)
    assert schedule.changes[0][1] < schedule.steps == 4096


@pytest.mark.parametrize(("largest", "last"), [(0, 1024), (2048, 2048)])
def test_the_fit_takes_more_on_a_machine_that_was_timed_too_slow(largest, last):
    schedule, share = paced(1024, 0.72, lambda _: 1 / 3, largest)
    assert (schedule.steps, share < 1) == (last, True)


def test_a_fit_with_stages_takes_up_the_time_that_it_saves():
    schedule, share = paced(1024, SHARE_WITH_STAGES, lambda _: 0.8, 4096, SHARE_WITH_STAGES)
    assert (schedule.steps > 1024, 0.75 < share < 0.96) == (True, True)


@pytest.mark.parametrize(("at", "factor"), [(0, 1), (100, 2), (300, 0.5), (540, 3)])
def test_a_time_budget_holds_when_the_load_changes(monkeypatch, at, factor):
    now, steps, done, changes = 1.0, 600, 0, 0
    monkeypatch.setattr(clock.time, "monotonic", lambda: now)
    budget = clock.Clock(600, 10**8)
    while done < steps:
        now, done = now + (factor if now > at else 1) * (0.9, 1.1)[done % 2], done + 1
        if budget.tick(done, steps):
            steps, changes = budget.wanted, changes + 1
    assert (570 < budget.spent < 630, changes > 0) == (True, factor != 1)


def test_late_layers_that_are_quick_leave_their_time_to_training():
    schedule, _ = paced(1024, 0.72, lambda layer: 1 if 2 * layer <= len(COSTS.layers) else 0.1, 8192)
    assert schedule.steps == 1024

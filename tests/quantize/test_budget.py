"""Keeping to a time."""

from types import SimpleNamespace

import pytest
from fitting import CPU, layout_of, smooth
from helpers import Deep

from cbp_compress.errors import InputError
from cbp_compress.feeds.feed import Sample
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.schedule import Schedule
from cbp_compress.quantize import clock
from cbp_compress.quantize.budget import Budget
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.pace import Pace, Speed
from cbp_compress.quantize.recipe import expected_seconds
from cbp_compress.tasks.losses import RelativeLoss

BLOCKS = 16


def expected(size):
    """Later blocks take longer, and one pass takes as long at any size."""
    return {"Solve": [1 + size * (1 + block) / 1000 for block in range(BLOCKS)], "Fixed": [0.5] * BLOCKS}


def paced(planned, share, slowness, largest=0):
    """A fit that is expected to take that share of the time. Returns its sizes, and the share that it took."""
    timer, sizes = SimpleNamespace(seconds=sum(map(sum, expected(planned).values())) / share, spent=0), [planned]
    pace = Pace(expected, timer, 0.72, largest)
    for block in range(BLOCKS):
        sizes.append(pace.size(block, sizes))
        for name, seconds in expected(sizes[-1]).items():
            timer.spent += (taken := seconds[block] * slowness(name, block))
            pace.record(name, block, sizes[-1], taken)
    return sizes[1:], timer.spent / timer.seconds


@pytest.mark.parametrize(("at", "factor"), [(0, 1), (0, 2), (6, 3), (12, 1.5)])
def test_the_fit_ends_in_time_when_the_load_changes(at, factor):
    sizes, share = paced(4096, 0.7, lambda name, block: factor if block >= at else 1)
    assert 0.6 < share < 1.03
    assert (set(sizes) == {4096}) == (factor == 1) or at == 12


def test_a_late_fit_takes_the_time_of_training_before_it_starves_its_last_blocks():
    sizes, share = paced(4096, 0.7, lambda name, block: 5 if block == 12 else 1)
    assert (min(sizes), 0.75 < share < 1) == (2048, True)


def test_a_fit_that_is_a_little_late_keeps_the_inputs_that_have_come_far():
    sizes, share = paced(4096, 0.71, lambda name, block: 1.15 if block >= 10 else 1)
    assert (set(sizes), 0.75 < share < 0.85) == ({4096}, True)


@pytest.mark.parametrize(("largest", "last"), [(0, 1024), (2048, 2048)])
def test_the_fit_takes_more_on_a_machine_that_was_timed_too_slow(largest, last):
    sizes, share = paced(1024, 0.7, lambda name, block: 1 / 3, largest)
    assert (sizes[-1], share < 0.72) == (last, True)


def test_one_slow_pass_says_little_of_the_others():
    assert min(paced(4096, 0.65, lambda name, block: 4 if name == "Fixed" else 1)[0][4:]) >= 3584


def test_the_fit_takes_what_the_time_and_the_steps_allow(monkeypatch):
    model, batches = Deep().eval(), smooth(1)
    job = Job(plan_layers(model, batches[0], "even4", [], {}), RelativeLoss(), CPU)
    layout, speed = layout_of(model, batches, job), Speed(0.01, 1e-10)
    feed = SimpleNamespace(size=16, stream=lambda *_, **__: iter([Sample(batches[0])]))
    monkeypatch.setattr(Speed, "measured", lambda *_: speed)

    def size(seconds, most_steps=10**8, synthesis=0):
        return Budget(Schedule(1), clock.Clock(seconds, most_steps)).plan(
            model, job, feed, lambda: layout, lambda _: synthesis
        )

    assert 0.5 * 200 < sum(map(sum, expected_seconds(layout, speed, size(200)).values())) < 0.72 * 200
    assert 0 == size(1) < size(200, synthesis=1000) < size(200)
    assert size(600, 40) == 512
    with pytest.raises(InputError, match="too short for one step"):
        size(0.1)


def test_a_device_that_trains_fast_spends_little_of_its_time_on_the_fit(monkeypatch):
    model, batches = Deep().eval(), smooth(1)
    job = Job(plan_layers(model, batches[0], "binary", [], {}), RelativeLoss(), CPU)
    layout, speed = layout_of(model, batches, job), Speed(1e-5, 1e-13)
    feed = SimpleNamespace(size=256, stream=lambda *_, **__: iter([Sample(batches[0])]))
    monkeypatch.setattr(Speed, "measured", lambda *_: speed)
    size = Budget(Schedule(1), clock.Clock(300, 10**8)).plan(model, job, feed, lambda: layout, lambda _: 0)
    assert size and sum(map(sum, expected_seconds(layout, speed, size).values())) < 15
    assert sum(expected_seconds(layout, speed, 1024)["RefineBlock"]) > 5  # Python's own time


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

"""The blocks of a stage, trained together."""

import pytest
import torch
from fitting import CPU, error, fitted, layout_of, smooth, tune_pass
from helpers import Deep
from torch import nn

from cbp_compress.graph.stretches import stages_of, stretches_of
from cbp_compress.graph.trace import Trace
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.recipe import expected_seconds
from cbp_compress.quantize.refine.blocks import RefineBlock, StoredBlocks
from cbp_compress.quantize.refine.stage import RefineStage
from cbp_compress.quantize.refine.weights import Weights
from cbp_compress.store import Journal, Store
from cbp_compress.tasks.losses import RelativeLoss


class Skipping(Deep):
    def forward(self, x):
        early = self.blocks[:2](self.stem(x).relu())
        return self.head((self.blocks[2:](early) + early).mean((2, 3)))


class Shrinking(Deep):
    def forward(self, x):
        return self.blocks[3](self.blocks[:3](self.stem(x))[..., ::2])


@pytest.mark.parametrize(("kind", "ends"), [(Deep, [3]), (Skipping, [1, 3]), (Shrinking, [2])])
def test_a_stage_ends_where_the_size_changes_or_a_long_shortcut_leaves(kind, ends):
    trace = Trace(kind().eval(), smooth(1))
    stages = stages_of(stretches_of(trace, [f"blocks.{number}" for number in range(4)], {}))
    assert [each.name for each in stages.values()] == [f"blocks.{number}" for number in ends]


@pytest.fixture
def fit(monkeypatch):
    """With about 110 steps for the stage in rounds of 8, and none for its blocks."""
    tune_pass(monkeypatch, RefineBlock, most_steps=0)
    tune_pass(monkeypatch, RefineStage, root_an_input=2.8)
    tune_pass(monkeypatch, RefineStage, round=4)
    torch.manual_seed(0)
    teacher, batches, unseen = Deep().eval(), smooth(8), smooth(2)
    return lambda stages=True, **more: fitted(teacher, batches, 128, unseen=unseen, stages=stages, **more)


def test_a_trained_stage_is_nearer_the_float_one_on_other_inputs_and_keeps_its_levels(fit):
    plain, trained = fit(stages=False), fit()
    fronts = [nn.Sequential(x.stem, nn.ReLU(), x.blocks[:3]) for x in (plain.model, trained.model, plain.teacher)]
    others = smooth(4)
    assert error(fronts[1], fronts[2], others) < 0.95 * error(fronts[0], fronts[2], others)
    for key, start in trained.starts.items():
        weight = trained.model.get_parameter(key)
        torch.testing.assert_close(weight.abs(), start.scale.expand_as(weight))


def test_a_stage_with_too_few_steps_is_passed_over(fit, monkeypatch):
    tune_pass(monkeypatch, RefineStage, root_an_input=20)
    plain, short = fit(stages=False), fit()
    torch.testing.assert_close(short.model.state_dict(), plain.model.state_dict(), rtol=0, atol=0)


def test_a_stage_that_its_steps_harm_is_put_back(fit, monkeypatch):
    backward = StoredBlocks.backward
    monkeypatch.setattr(StoredBlocks, "backward", lambda self, example: backward(self, (example[0], -example[1])))
    spoilt, plain = fit().model.blocks[:3], fit(stages=False).model.blocks[:3]
    torch.testing.assert_close(spoilt.state_dict(), plain.state_dict())


def test_a_stopped_stage_repeats_one_round_at_most_and_ends_the_same(fit, monkeypatch, tmp_path):
    whole, step, taken = fit(), Weights.step, []

    def counted(self, schedule, done, loss):
        taken.append(done)
        if len(taken) == 30:
            raise KeyboardInterrupt
        step(self, schedule, done, loss)

    monkeypatch.setattr(Weights, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        fit(journal=Journal(CPU, Store(tmp_path)))
    resumed = fit(journal=Journal(CPU, Store(tmp_path)))
    assert taken[29:31] == [29, 24]
    taken.clear()
    replayed = fit(journal=Journal(CPU, Store(tmp_path)))
    assert not taken
    for each in (resumed, replayed):
        torch.testing.assert_close(each.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_a_journal_from_before_there_were_stages_is_followed_to_its_end(fit, tmp_path):
    earlier = fit(stages=False, journal=Journal(CPU, Store(tmp_path)))
    for path in tmp_path.glob("*/block-*.pt"):
        torch.save({key: value for key, value in torch.load(path).items() if key != "ends_stage"}, path)
    later = fit(journal=Journal(CPU, Store(tmp_path)))
    torch.testing.assert_close(later.model.state_dict(), earlier.model.state_dict(), rtol=0, atol=0)


def test_the_plan_counts_a_stage_in_its_last_block():
    model, batches = Deep().eval(), smooth(1)
    layout = layout_of(model, batches, Job(plan_layers(model, batches[0], "binary", [], {}), RelativeLoss(), CPU))
    seconds = expected_seconds(layout, Speed(1e-3, 1e-11), 2**16)["RefineStage"]
    assert [layout.blocks[number].name for number, x in enumerate(seconds) if x] == ["blocks.2"]


class Mixing(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(12, 24), nn.Linear(24, 12)

    def forward(self, x):
        return x + self.second(self.first(x.reshape(len(x), 36, 12)).relu()).reshape(x.shape)


def test_a_stage_that_knows_its_batch_size_is_shown_whole_batches(monkeypatch):
    tune_pass(monkeypatch, RefineBlock, most_steps=0)
    tune_pass(monkeypatch, RefineStage, root_an_input=2.8)
    backward, sizes = StoredBlocks.backward, set()
    monkeypatch.setattr(StoredBlocks, "backward", lambda self, x: sizes.add(len(x[1])) or backward(self, x))
    tune_pass(monkeypatch, RefineStage, positions=36)
    fitted(nn.Sequential(*(Mixing() for _ in range(5)), nn.Linear(12, 2)).eval(), smooth(8), 128, stages=True)
    assert sizes == {16}


def test_a_stage_whose_whole_batches_make_too_few_steps_keeps_the_stored_inputs(monkeypatch):
    tune_pass(monkeypatch, RefineBlock, most_steps=0)
    tune_pass(monkeypatch, RefineStage, root_an_input=20)  # enough for steps of one item
    tune_pass(monkeypatch, RefineStage, positions=1)
    monkeypatch.setattr(StoredBlocks, "train", lambda *_: pytest.fail("The stored inputs were dropped for nothing."))
    fitted(nn.Sequential(*(Mixing() for _ in range(5)), nn.Linear(12, 2)).eval(), smooth(8), 128, stages=True)

"""New bases for the channels between linear layers."""

import copy
from contextlib import nullcontext

import pytest
import torch
from fitting import error, fitted, smooth
from helpers import Tiny
from torch import nn

from cbp_compress.errors import Interrupted
from cbp_compress.feeds.tensors import TensorFeed
from cbp_compress.graph.trace import Trace
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.schedule import Schedule
from cbp_compress.progress import silent
from cbp_compress.quantize.budget import Budget
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.quantization import Quantization
from cbp_compress.quantize.solve.rebase import rebase
from cbp_compress.store import Store
from cbp_compress.tasks.losses import RelativeLoss


class Inverted(nn.Module):
    def __init__(self, kernel, norm):
        super().__init__()
        self.expand, self.project = nn.Conv2d(6, 24, kernel, padding="same"), nn.Conv2d(24, 6, 1, bias=kernel > 1)
        self.norm = nn.Sequential(norm(6), nn.Dropout())

    def forward(self, x):
        return x + self.norm(self.project(self.expand(x).relu()))


def mobile(norm=nn.BatchNorm2d, tap=nn.Identity):
    torch.manual_seed(0)
    stem = nn.Conv2d(3, 16, 3, 2), nn.ReLU(), nn.Conv2d(16, 6, 1), nn.BatchNorm2d(6)
    head = nn.Conv2d(6, 24, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(24, 8)
    model = nn.Sequential(*stem, Inverted(1, norm), tap(), Inverted(3, nn.Identity), *head)
    for layer in (model[4].expand, model[6].expand, model[7]):  # trained layers use some channels far more than others
        layer.weight.data *= torch.logspace(0.5, -1, 6).view(6, 1, 1)
    torch.optim.swa_utils.update_bn([x for (x,) in smooth(4)], model)
    model[3].weight.data, model[3].bias.data = torch.tensor([1, -2, 0.5, 0, 3, 1]), torch.randn(6)
    return model.eval()


def rebased(teacher, batches, fit_size=1024):
    model = copy.deepcopy(teacher)
    plan, trace = plan_layers(model, batches[0], "binary", [], {}), Trace(model, batches)
    return model, rebase(model, trace, plan, batches, RelativeLoss(), fit_size, nullcontext, silent)


def test_a_new_basis_keeps_the_outputs_and_the_batch_norms_true():
    teacher, batches = mobile(), smooth(4)
    model, changed = rebased(teacher, batches)
    assert {"2.weight", "3.running_var", "4.expand.weight", "6.project.bias", "7.weight"} < set(changed)
    torch.testing.assert_close(model(batches[0][0] + 1), teacher(batches[0][0] + 1), atol=1e-4, rtol=0)
    seen = model[:3](torch.cat([x for (x,) in batches]))
    torch.testing.assert_close(model[3].running_mean, seen.mean((0, 2, 3)), atol=1e-2, rtol=0)
    torch.testing.assert_close(model[3].running_var, seen.var((0, 2, 3)), atol=0, rtol=0.15)


def test_factored_linear_layers_keep_their_outputs():
    torch.manual_seed(0)
    teacher = nn.Sequential(
        *(nn.Linear(a, b) for a, b in [(9, 5), (5, 7), (7, 12)]), nn.Tanh(), nn.Linear(12, 2)
    ).eval()
    model, changed = rebased(teacher, [(x := torch.randn(64, 3, 9),)])
    assert len(changed) == 5
    torch.testing.assert_close(model(x), teacher(x), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tiny().eval(),
        lambda: mobile(tap=nn.ReLU),
        lambda: mobile(lambda width: nn.GroupNorm(2, width)),
        lambda: mobile(lambda width: nn.BatchNorm2d(width, affine=False)),
    ],
)
def test_the_outputs_stay_where_something_else_touches_the_channels(make):
    teacher, batches = make(), smooth(2)
    model, changed = rebased(teacher, batches, 0)
    assert "4.expand.weight" not in changed
    torch.testing.assert_close(model(*batches[0]), teacher(*batches[0]), atol=1e-5, rtol=0)


def test_the_fit_loses_less_in_the_new_basis():
    teacher, batches, others = mobile(), smooth(8), smooth(4)
    plain, turned = (fitted(start, batches).model for start in (teacher, rebased(teacher, batches)[0]))
    assert error(turned, teacher, others) < 0.75 * error(plain, teacher, others)


@pytest.mark.parametrize("stop_at", [2, 12], ids=["while tuning", "in CBP"])
def test_a_resumed_run_learns_from_the_teacher_in_the_new_basis(tmp_path, stop_at):
    items, hardware, done = [(x.numpy(),) for (batch,) in smooth(4) for x in batch], Hardware(torch.device("cpu")), []

    def run(folder, stop=bool):
        model = mobile()
        job = Job(
            plan_layers(model, smooth(1)[0], "binary", [], {}), RelativeLoss(), hardware, stop=stop, report=done.append
        )
        budget = Budget(Schedule(20), fit_size=32)
        return Quantization(model, job, TensorFeed(items, 8, 0, hardware), budget, Store(tmp_path / folder)).run()

    whole = run("whole")
    with pytest.raises(Interrupted, match=f"at step {stop_at + 1}"):
        run("halves", lambda: getattr(done[-1], "total", 0) == 20 and done[-1].done == stop_at)
    resumed, (x,) = run("halves"), smooth(1)[0]
    assert resumed.log.held_out == whole.log.held_out
    assert float(RelativeLoss().divergence(resumed.model[:5](x), resumed.teacher[:5](x))) < 0.5

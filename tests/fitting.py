"""What the tests of the graph and of the passes share."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from helpers import Tiny

from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.schedule import Schedule
from cbp_compress.quantize import recipe
from cbp_compress.quantize.driver import Driver
from cbp_compress.quantize.fit import Fit
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.walking import FitInputs
from cbp_compress.store import Journal
from cbp_compress.tasks.losses import ClassLoss, RelativeLoss

CPU = Hardware(torch.device("cpu"))


class Awkward(Tiny):
    """It writes into a view, and uses one layer twice."""

    def forward(self, x):
        x = self.stem(x)
        x[:, :2] *= 2
        return self.head(self.blocks[1].second(self.blocks(x.relu_())).mean((2, 3)))


def smooth(count):
    return [(F.interpolate(torch.randn(16, 3, 4, 4), 12, mode="bilinear"),) for _ in range(count)]


def error(model, teacher, batches):
    return sum(float(RelativeLoss().divergence(model(*x), teacher(*x))) for x in batches)


def tune_pass(monkeypatch, kind, **numbers):
    """Gives that pass of the recipe other tuning numbers."""
    monkeypatch.setattr(recipe, "FIT", tuple(replace(x, **numbers) if isinstance(x, kind) else x for x in recipe.FIT))


def layout_of(model, batches, job):
    return Layout(model, job, SimpleNamespace(unseen=lambda first: [], other_shapes=list), batches)


def fitted(
    teacher, batches, size=1, scheme="binary", unseen=None, stages=False, journal=None, kind=None, own=None, **more
):
    model, loss = copy.deepcopy(teacher), ClassLoss(kind) if kind else RelativeLoss()
    job = Job(plan_layers(model, batches[0], scheme, [], own or {}), loss, CPU, **more)
    layout, inputs = (
        layout_of(model, batches, job),
        FitInputs(batches[:4], lambda: batches[4:], unseen or smooth(2), batches[:2]),
    )
    layout.stages = layout.stages if stages else {}
    fit = Fit(model, copy.deepcopy(teacher), job, layout, dict(layout.schemes), inputs, journal or Journal(CPU))
    Driver(fit, Schedule(size)).run()
    return fit

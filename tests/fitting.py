"""What the tests of the graph, the fit and the budget share."""

import copy

import torch
import torch.nn.functional as F
from helpers import Tiny

from cbp_compress.fit.fit import Fit
from cbp_compress.fit.journal import Journal
from cbp_compress.fit.passes import FitInputs
from cbp_compress.graph.trace import Trace
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST
from cbp_compress.tasks.output_loss import OutputLoss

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
    return sum(float(OutputLoss().divergence(model(*x), teacher(*x))) for x in batches)


def fitted(
    teacher, batches, size=0, scheme="binary", unseen=None, stages=False, journal=None, kind=None, own=None, **more
):
    model, loss = copy.deepcopy(teacher), OutputLoss(kind)
    schemes = {layer.key: layer.scheme for layer in plan_layers(model, batches[0], scheme, [], own or {})}
    inputs = FitInputs(batches[:4], lambda: batches[4:], unseen or smooth(2), batches[:2], trains_stages=stages)
    fit = Fit(model, Trace(model, batches), schemes, inputs, loss, FAST, journal or Journal(CPU), **more)
    fit.run(lambda *_: size)
    return fit

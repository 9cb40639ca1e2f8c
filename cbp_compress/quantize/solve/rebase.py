"""Gives each stream of a float model a basis that rounds better. The model's outputs stay as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.streams import find_streams
from cbp_compress.graph.trace import Site, Trace
from cbp_compress.graph.walk import Walk
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Progress, Report
from cbp_compress.quantize.solve.basis import Term, best_basis
from cbp_compress.quantize.solve.covariance import covariance
from cbp_compress.quantize.solve.layer_rows import row_count
from cbp_compress.quantize.solve.metrics import MOST_CHANNELS, damped, output_metrics
from cbp_compress.quantize.solve.regression import MOST_DEPTH
from cbp_compress.quantize.solve.solver import Autocast
from cbp_compress.tasks.losses import Loss
from cbp_compress.transfers import solvers_place

_MOST_ROUNDS, _INPUTS_A_ROUND = 16, 256  # hundreds of rounds lower the error by only 6%
_DEAD_GAIN = 1e-6  # of the largest: such a channel cannot be divided by
_WORST_CONDITION = 1e3  # beyond it, 16-bit and 8-bit activations would lose the small channels


@dataclass
class _Layer:
    """With the bias and BatchNorm after it. Its tensors are the model's."""

    site: Site
    tensors: Mapping[Any, Tensor]
    mean: Tensor  # of its rows of inputs
    H: Tensor

    @property
    def weight(self) -> Tensor:
        return self.tensors[self.site.node.args[1]]

    @property
    def matrix(self) -> Tensor:
        return Geometry.of(self.site.node, self.weight).matrix(self.weight).to(self.H.device)

    @property
    def gain(self) -> Tensor:
        return self.site.gain(self.tensors).to(self.H.device)[:, None]

    def _by_tap(self) -> Tensor:
        return self.H.view(-1, self.weight.shape[1], self.H.shape[1] // self.weight.shape[1], self.weight.shape[1])

    def as_reader(self, G: Tensor, scheme: Scheme) -> Term:
        """Each tap counts as an output of its own."""
        H, w = self._by_tap().diagonal(0, 0, 2), self.matrix.reshape(1, -1, self.weight.shape[1])
        return Term(w, H.mean(2)[None], G.diagonal(0, 1, 2).repeat_interleave(H.shape[2], 1)[..., None], scheme)

    def as_writer(self, G: Tensor, scheme: Scheme) -> Term:
        gain = self.gain.where(self.gain.abs() > _DEAD_GAIN * self.gain.abs().max(), 1)
        return Term(self.matrix * self.gain, self.H, G / gain / gain.T, scheme)

    def read_through(self, A: Tensor) -> None:
        self.weight.copy_((self.weight.movedim(1, -1).to(A.device) @ A.inverse()).movedim(-1, 1))
        self.H = torch.einsum("ac,scte,be->satb", A, self._by_tap(), A).reshape(self.H.shape)
        self.mean = (self.mean.view(-1, len(A)) @ A.T).view_as(self.mean)

    def write_through(self, A: Tensor) -> None:
        mixing, bias = A * self.gain.T, self.tensors.get(self.site.bias)
        w = mixing @ self.matrix
        self.weight.copy_(Geometry.of(self.site.node, self.weight).weight(w))
        if bias is not None:
            bias.copy_(mixing @ bias.to(A.device))
        if self.site.norm:  # its statistics stay those of its input
            gamma, beta, mean, variance = (self.tensors[x] for x in self.site.norm.args[1:5])
            shift = A @ beta.to(A.device) - mixing @ mean.to(A.device)
            mean.copy_((w @ self.mean.mT).flatten()).add_(0 if bias is None else bias)
            variance.copy_((w @ self.H * w).sum(2).flatten())
            gamma.copy_((variance + self.site.epsilon).sqrt())
            beta.copy_(shift).add_(mean)


def _can_mix(site: Site, trace: Trace, model: nn.Module) -> bool:
    weight, modules = model.get_parameter(site.key), dict(model.named_modules())
    small = weight[0].numel() <= MOST_DEPTH and len(weight) <= MOST_CHANNELS
    own = all(map(trace.is_unshared, [*filter(None, [site.bias]), *(site.norm.args[1:5] if site.norm else ())]))
    return small and own and Geometry.of(site.node, weight).groups == 1 and layer_name(site.key) in modules


def _measured(site: Site, walk: Walk, autocast: Autocast) -> _Layer:
    with autocast():
        walk.stop_before(site.node)
    weight, sources = walk.fixed[site.node.args[1]], walk.read(site.node.args[0])
    x = Geometry.of(site.node, weight).sample(sources, row_count(weight[0].numel(), len(weight), 1))
    x = x.to(solvers_place(x))
    mean = x.mean(1, keepdim=True)
    with autocast():
        return _Layer(site, walk.fixed, mean, covariance(x - mean))


def rebase(
    model: nn.Module,
    trace: Trace,
    plan: Sequence[PlannedLayer],
    batches: Sequence[Inputs],
    loss: Loss,
    fit_size: int,
    autocast: Autocast,
    report: Report,
) -> dict[str, Tensor]:
    """Returns copies of the tensors that it changed."""
    schemes = {layer.key: layer.scheme for layer in plan}
    sites = [site for site in trace.sites(schemes) if _can_mix(site, trace, model)]
    streams = [stream for stream in find_streams(sites) if any(schemes[site.key] for site in stream.readers)]
    sites = [site for site in sites if any(site in stream.writers + stream.readers for stream in streams)]
    if not sites:
        return {}
    rounds = min(_MOST_ROUNDS, fit_size // _INPUTS_A_ROUND)
    before = {key: tensor.clone() for key, tensor in model.state_dict().items()}
    metrics = output_metrics(model, [layer_name(site.key) for site in sites], batches, loss, autocast)

    def terms(members: Sequence[Site], form: Any) -> list[Term]:
        found = [(layers[x.key], metrics.get(layer_name(x.key)), schemes[x.key]) for x in members]
        return [form(x, damped(metric.G.to(x.H.device)), scheme) for x, metric, scheme in found if metric and scheme]

    with torch.no_grad():
        walk = Walk(trace, model, batches)
        layers = {site.key: _measured(site, walk, autocast) for site in sites}
        for number, stream in enumerate(streams, 1):
            if readers := terms(stream.readers, _Layer.as_reader):
                A = best_basis(readers, terms(stream.writers, _Layer.as_writer), rounds, autocast)
                if torch.linalg.cond(A) < _WORST_CONDITION:
                    for site in stream.readers:
                        layers[site.key].read_through(A)
                    for site in stream.writers:
                        layers[site.key].write_through(A)
            report(Progress("Choosing bases", number, len(streams), even=False))
    return {key: x.clone() for key, x in model.state_dict().items() if not torch.equal(x, before[key])}

"""The one measure of what matters: an error e in each weight of row r adds  g_r h e²  to the loss.

g_r is the mean square of the loss's gradient at the row's output, and h is the geometric mean of the eigenvalues of the
covariance H of the layer's inputs. That is K-FAC's curvature (Martens and Grosse, 2015), as the solver leaves it.

K-FAC takes a layer's positions as independent. Before a pooling they are not: an error recurs at each, with a like
gradient, and adds up. So each layer's g is multiplied by |∇w|² / (Σ g tr H), which is 1 where they are independent.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.data.absent_tokens import token_shares
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry, first_channels
from cbp_compress.graph.trace import Site, Trace
from cbp_compress.graph.walk import Walk
from cbp_compress.method.constrained_layer import divide
from cbp_compress.models.input_gains import gain_key, gains_for
from cbp_compress.models.token_tables import TokenHead, bases_of
from cbp_compress.packing.evaluation import Inputs, evaluating
from cbp_compress.progress import Progress, Report
from cbp_compress.quantize.solve.covariance import covariance
from cbp_compress.quantize.solve.metrics import reliability_of_sizes
from cbp_compress.quantize.solve.table_basis import error_share
from cbp_compress.tasks.losses import Loss
from cbp_compress.transfers import solvers_place

MOST_DEPTH, MOST_ROWS = 1152, 4096  # of the sample whose covariance stands for a layer's
# Of the layer's mean: the gradients come from few inputs, and miss rows that others need. More where they disagree.
_EVEN_SHARE = 0.3, 3.0
_LEAST_COHERENCE = 0.5  # less is mostly the noise of few inputs
_TABLE_SHARE = 1.0  # of a table's importance again, for the tokens that come only with other texts
_FEWEST_TOKENS = 4096  # a smaller table holds positions or letters, and all its rows are in common use
_FRONT = 1 / 3  # of a vocabulary: if it is listed by frequency, most tokens in any data lie there


class Weighed(NamedTuple):
    """By the weights' keys."""

    sensitivities: dict[str, Tensor]  # as columns, and as they will be with the following two
    of_tables: dict[str, Tensor]  # the G that tells a table of tokens its best basis
    input_gains: dict[str, Tensor]


def covariance_and_h(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of centred rows."""
    H = covariance(x)
    # Where the rows are few, the damping is to even out the eigenvalues, and not to raise them.
    H *= (x.square().mean((1, 2)) / H.diagonal(0, 1, 2).mean(1)).clamp_min(1e-6)[:, None, None]
    return H, (torch.linalg.slogdet(H.double())[1] / H.shape[1]).exp().float()[:, None]


def _of_site(weight: Tensor, geometry: Geometry, x: Tensor, halves: Tensor, gain: Tensor | None) -> Tensor:
    """x is a sample of the layer's rows of inputs, and `halves` the gradient's squares at each output, twice."""
    columns, place = first_channels(weight, MOST_DEPTH), solvers_place(x)
    by_column = 1 if gain is None else gain[columns % len(gain)]
    x, w = (x - x.mean(1, keepdim=True)) * by_column, geometry.matrix(weight)[..., columns] / by_column
    (H, h), w = covariance_and_h(x.to(place)), w.to(place)
    # A BatchNorm may scale a row by anything, so rows are evened out by what they do to the loss, and not by g.
    variance = (w @ H * w).sum(2).clamp_min(1e-30)
    effects = halves.to(place) * variance.flatten()
    trust = reliability_of_sizes(effects)
    share, effect = divide(1 - trust, trust.clamp_min(1e-3)).clamp(*_EVEN_SHARE), effects.sum(0).view_as(variance)
    evened = (effect + share * effect.mean()) * (1 + _EVEN_SHARE[0]) / (1 + share)
    return (evened / variance * h).view(-1, 1).to(weight.device)


def _energies(geometry: Geometry, x: Tensor, of_weight: Tensor, of_output: Tensor) -> Tensor:
    """|∇w|² and Σ g tr H for one batch, from its gradients. The bias takes up what is due to the inputs' mean."""
    mean, groups = x.mean(1, keepdim=True), len(x)
    centred = geometry.matrix(of_weight) - of_output.sum(0).view(groups, -1, 1) * mean
    trace = (x - mean).square().sum(2).mean(1)
    return torch.stack([centred.square().sum(), of_output.square().sum(0).view(groups, -1).sum(1) @ trace])


def of_table(squares: Tensor, has_a_head: bool = False) -> Tensor:
    """Rows that the inputs missed get the importance that their tokens' frequency suggests. A head reads every row."""
    used, count = (squares > squares.mean() * has_a_head).nonzero().flatten().cpu(), len(squares)
    is_by_frequency = count >= _FEWEST_TOKENS and len(used) and used.median() < _FRONT * count
    shares = squares.new_tensor(token_shares(count)) if is_by_frequency else 1 / count
    return squares + _TABLE_SHARE * squares.sum() * shares


def weigh(
    model: nn.Module, trace: Trace, batches: Sequence[Inputs], keys: Collection[str], loss: Loss, report: Report
) -> Weighed:
    """A weight without a site gets the mean square of its own gradient."""
    sites, walk = {site.node: site for site in trace.sites(keys)}, Walk(trace, model, ())
    weights = {key: model.get_parameter(key) for key in keys}
    others = [key for key in keys if key not in {site.key for site in sites.values()}]
    live = {node: weights[key] for node, key in trace.keys.items() if key in weights}
    squares = {key: weight.new_zeros(2, len(weight)) for key, weight in weights.items()}  # of odd and even batches
    energies = {site.key: weights[site.key].new_zeros(2) for site in sites.values()}
    rows: dict[str, list[Tensor]] = {site.key: [] for site in sites.values()}
    samples, at_outputs, generator = dict[str, Tensor](), dict[str, Tensor](), torch.Generator().manual_seed(0)
    bases, heads = bases_of(model), bases_of(model, TokenHead)
    of_tables: dict[str, Any] = {key: 0 for key in bases if key in others}  # the products of their gradients
    buffers = dict(model.named_buffers())
    moments: dict[str, Any] = {x.key: 0 for x in sites.values() if gain_key(x.key) in buffers}  # of each input channel

    def keep(site: Site, gradient: Tensor) -> None:
        at_outputs[site.key] = gradient.movedim(site.channel_axis, -1).flatten(0, -2)

    def watch(node: Node, arguments: Sequence[Any], output: Any) -> Any:
        if site := sites.get(node):
            weight = weights[site.key]
            x = Geometry.of(node, weight).sample([arguments[0].detach()], -(-MOST_ROWS // len(batches)))
            samples[site.key] = x
            if site.key in moments:  # a bias takes up what is due to the inputs' mean
                channels = x.reshape(-1, weight.shape[1])
                moments[site.key] += torch.stack([channels.mean(0) * bool(site.shift), channels.square().mean(0)])
            every = max(1, len(x) * min(site.depth, MOST_DEPTH) // (2 * MOST_DEPTH))  # a depthwise layer needs few
            rows[site.key].append(x[:, ::every, first_channels(weight, MOST_DEPTH)])
            output.register_hook(partial(keep, site))
        return output

    for number, inputs in enumerate(batches, 1):
        with evaluating(model, gradients=True), FastDepthwise():
            values = walk.run(trace.nodes, dict(zip(trace.inputs, inputs, strict=True)) | live, watch)
            probe = loss.probe(walk.outputs(values), generator)
            gradients = torch.autograd.grad(probe, list(weights.values()), materialize_grads=True)
        of_weights = dict(zip(weights, gradients, strict=True))
        of_tables = {key: G + of_weights[key].T @ of_weights[key] for key, G in of_tables.items()}
        for key in others:
            squares[key][number % 2] += of_weights[key].flatten(1).square_().mean(1) / len(batches)
        for site in sites.values():
            if (at_output := at_outputs.pop(key := site.key, None)) is not None:
                squares[key][number % 2] += at_output.square().sum(0) / len(batches)
                energies[key] += _energies(
                    Geometry.of(site.node, weights[key]), samples[key], of_weights[key], at_output
                )
        del gradients, of_weights  # before the next are made
        report(Progress("Weighing layers", number, len(batches)))
    tables = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    found = {}
    for key in others:
        own, is_a_table = squares[key].sum(0), id(weights[key]) in tables
        found[key] = (of_table(own, key in heads) if is_a_table else own + _EVEN_SHARE[0] * own.mean())[:, None]
    for key, G in of_tables.items():
        found[key] *= error_share(G)
    gains = {key: gains_for(x[1] / len(batches) - (x[0] / len(batches)).square()) for key, x in moments.items()}
    for site in sites.values():
        weight = weights[key := site.key].detach()
        halves, x = squares[key] * divide(*energies[key]).clamp_min(_LEAST_COHERENCE), torch.cat(rows.pop(key), 1)
        found[key] = _of_site(weight, Geometry.of(site.node, weight), x, halves, gains.get(key))
    return Weighed(found, of_tables, gains)

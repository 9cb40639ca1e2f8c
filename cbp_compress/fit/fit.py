"""Fit each layer in running order, and then each block, to the float network."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.allocation.sensitivity import Probe, output_metrics
from cbp_compress.fit.refine import Block, refine
from cbp_compress.fit.regression import batches_wanted, fit_layer
from cbp_compress.fit.solver import Autocast
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.graph.trace import Site, Trace, Walk
from cbp_compress.method.constrained_layer import ConstrainedLayer, Start, divide, round_to_int8
from cbp_compress.method.layer_plan import PlannedLayer
from cbp_compress.method.recipes import Recipe
from cbp_compress.packing.evaluation import Inputs
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Progress, Report

_MOST_BYTES = 3 << 30  # of stored activations


def _stretches(trace: Trace, blocks: Sequence[str]) -> Iterator[tuple[list[Node], str]]:
    """The nodes in order, cut after each block's output, and that block's name if they end in one."""
    calls = [node for node in trace.nodes if node.op == "call_function"]
    ends = {path: node for node in calls for path, _ in node.meta.get("nn_module_stack", {}).values() if path in blocks}
    names, nodes = {node: path for path, node in ends.items()}, list[Node]()
    for node in calls:
        nodes.append(node)
        if node in names and isinstance(node.meta.get("val"), Tensor):
            yield nodes, names[node]
            nodes = []
    if nodes:
        yield nodes, ""


def fit(
    model: nn.Module,
    trace: Trace,
    plan: Sequence[PlannedLayer],
    batches: Sequence[Inputs],
    more: Iterable[Inputs],
    few: Sequence[Inputs],
    probe: Probe,
    recipe: Recipe,
    effort_at: Callable[[int], int],
    kept_in_int8: bool,
    autocast: Autocast,
    report: Report,
) -> dict[str, Start]:
    """Leaves the model with its weights on their levels. `probe` is run on `few`, and `recipe` is for the blocks.

    Later layers have fewer positions in an item and more weights, so they get `more` batches too.
    `effort_at` is asked before each block, with the number of layers that are done.
    """
    schemes, starts = {layer.key: layer.scheme for layer in plan}, dict[str, Start]()
    sites = {site.node: site for site in trace.sites(schemes)}
    least, room = len(batches), max(1, _MOST_BYTES // trace.stored_bytes(sites))
    batches, more = batches[:room], chain(batches[room:], more)
    teacher, student = Walk(trace, copy.deepcopy(model), batches), Walk(trace, model, batches)
    kept = [model.get_parameter(layer.key).detach() for layer in plan if kept_in_int8 and not layer.scheme]
    blocks = find_blocks(model, tuple(x[:2] for x in batches[0]), with_first=True)
    modules = dict(model.named_modules())
    watched = [layer_name(site.key) for site in sites.values() if schemes[site.key] and layer_name(site.key) in modules]
    metrics = output_metrics(model, list(dict.fromkeys(blocks + watched)), few, probe, autocast)
    metrics = {name: (axis, divide(G, G.diagonal().mean())) for name, (axis, G) in metrics.items()}
    # Recurrent, transposed and shared weights are only rounded, first of all, so that the others make up for them.
    for key in schemes.keys() - {site.key for site in sites.values()}:
        if scheme := schemes[key]:
            layer = ConstrainedLayer.of(key, scheme, model.get_parameter(key), True)
            layer.start(True)
            layer.write()
            starts[key] = Start(layer.scale, layer.latent)

    def stop_before(node: Node) -> None:
        with autocast():
            teacher.stop_before(node)
            student.stop_before(node)

    def tell() -> None:
        detail = f"on about {len(student.values) * len(batches[0][0])} inputs"  # a batch may be short
        report(Progress("Fitting layers", fitted, len(sites), detail, even=False))

    def add_batches(inside: Sequence[Site], rest: Sequence[Node], effort: int) -> None:
        most = max(least, -(-effort // len(batches[0][0])))
        del teacher.values[most:], student.values[most:]
        wanted = min(most, max((batches_wanted(site, student, effort) for site in inside), default=0))
        for inputs in islice(more, max(0, min(wanted, _MOST_BYTES // trace.stored_bytes(rest)) - len(student.values))):
            with autocast():
                teacher.add(inputs)
                student.add(inputs)
            tell()

    fitted = 0
    for nodes, name in _stretches(trace, blocks):
        inside, effort = [sites[node] for node in nodes if node in sites], effort_at(fitted)
        with torch.no_grad():
            stop_before(nodes[0])
            add_batches(inside, [nodes[0], *list(sites)[fitted:]], effort)
            read = {x for node in nodes for x in node.all_input_nodes}
            inputs = [
                tuple({x: v for x, v in each.items() if x in read} for each in pair)
                for pair in zip(teacher.values, student.values, strict=True)
            ]
            entry = student.mark()
            for site in inside:
                stop_before(site.node)
                metric = metrics.get(layer_name(site.key), (0, None))[1]
                if start := fit_layer(
                    site, teacher, student, schemes[site.key], kept_in_int8, metric, effort, autocast
                ):
                    starts[site.key] = start
                fitted += 1
                tell()
        block = Block(nodes, teacher, student, inputs, metrics.get(name))
        if name and inputs[0][0] and refine(block, trace, model, schemes, starts, recipe, effort, autocast):
            student.go_back(entry)
            for site in inside:
                if kept_in_int8 and not schemes[site.key]:
                    round_to_int8(model.get_parameter(site.key).detach())
        del block, inputs, entry  # or the next block would hold this one's activations too
    for weight in kept:
        round_to_int8(weight)
    return starts

"""The passes that bring the inputs to a block, and fit its layers one after another."""

import copy
from dataclasses import dataclass
from itertools import chain
from statistics import fmean
from typing import ClassVar

import torch

from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.stretches import Stretch
from cbp_compress.graph.trace import Site
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.quantize.fit import Fit, Visit
from cbp_compress.quantize.layout import Layout, first_inputs
from cbp_compress.quantize.pace import Speed
from cbp_compress.quantize.passes import Scope
from cbp_compress.quantize.refine.block import Block
from cbp_compress.quantize.refine.gains import Dial
from cbp_compress.quantize.refine.loop import Outcome, best_of
from cbp_compress.quantize.solve.layer_rows import POSITIONS_A_ROW, has_rows_enough, row_count
from cbp_compress.quantize.solve.regression import UNSEEN_ROWS, RowFit, fit_site, solver_plan
from cbp_compress.quantize.solve.rounding import round_layers
from cbp_compress.quantize.solve.solver import FEWEST_STEPS
from cbp_compress.transfers import read

_WALKS = 2  # the float network's and the quantized one's
# Multiply-adds that take as long as gathering one value of a row, and as a step's passes over one weight.
_GATHER, _SOLVER_PASSES = 500, 600
_SOLVER_STEP_SECONDS = 1.8e-4  # that Python spends on a step of the solver, on any device
_EIGEN, _UNSEEN_PRODUCTS = 12, 11  # products of the same size that an eigenbasis and the choice of a ridge cost


def _rows_wanted(layout: Layout, site: Site, size: int) -> int:
    return row_count(site.depth, len(site.weight), Geometry.of(site.node, site.weight).groups, layout.effort(size))


def _inputs_wanted(layout: Layout, block: Stretch, size: int) -> float:
    return max((POSITIONS_A_ROW * _rows_wanted(layout, x, size) / layout.positions(x) for x in block.sites), default=0)


def _inputs_at(layout: Layout, number: int, size: int) -> float:
    """Those that have joined by that block. After a stage, they join anew."""
    since = max((end + 1 for end in layout.stages if end < number), default=0)
    wanted = (_inputs_wanted(layout, block, size) for block in layout.blocks[since : number + 1])
    return size if number >= layout.last else min(size, max(first_inputs(size), *wanted))


@dataclass(frozen=True)
class Enter:
    """Later layers have fewer positions in an input and more weights, so more inputs join before them."""

    scope: ClassVar = Scope.BLOCK

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        there = _inputs_at(layout, number - 1, size) if number and number - 1 not in layout.stages else 0
        joining, behind = _inputs_at(layout, number, size) - there, layout.blocks[:number]
        return _WALKS * speed.forward * (joining * layout.share(*behind) + there * layout.share(*behind[-1:]))

    def __call__(self, fit: Fit, visit: Visit) -> None:
        layout, walking, block = fit.layout, fit.walking, visit.block
        wanted = int(_inputs_wanted(layout, block, visit.size) / layout.batch_size)
        stops = [block.nodes[0], *list(layout.sites)[fit.fitted :]]
        for _ in walking.enter(stops, visit.size, None if visit.number == layout.last else wanted, fit.budget):
            fit.tell()
        seen, unseen, visit.entry = walking.seen, walking.unseen, walking.mark()
        inputs = seen.inputs_of(block.nodes), unseen.inputs_of(block.nodes)
        visit.inputs = Block(block.nodes, seen, *inputs, fit.metrics.get(block.name))
        if visit.number == layout.last:
            fit.last_inputs = list(seen.student.values), list(unseen.student.values)
        if visit.number >= layout.last:
            # Once a block has done better alone, so do the rest. The very last is cheap, and is tried both ways if it
            # has rows enough: a classifier would learn its few by heart, and leave the gains nothing to learn from.
            has_rows = all(has_rows_enough(site, len(seen) * fit.hardware.ranks) for site in block.sites)
            visit.is_alone = fit.alone and not (block is layout.blocks[-1] and fit.hardware.first(has_rows))
            visit.before = copy.deepcopy(fit.state_of(block))


def _layer_seconds(layout: Layout, site: Site, size: int, speed: Speed) -> float:
    depth, outputs, groups = site.depth, len(site.weight), Geometry.of(site.node, site.weight).groups
    rows = min(size * layout.positions(site), _rows_wanted(layout, site, size))
    slices, steps, couples = solver_plan(depth, outputs // groups, layout.effort(size), groups)
    width, coupled = depth / slices, outputs // groups * couples
    regression = depth * (
        rows * (groups * (width + _GATHER) + 3 * outputs) + min(rows, UNSEEN_ROWS) * _UNSEEN_PRODUCTS * outputs
    )
    eigenbases = _EIGEN * (groups * depth * width**2 + slices * coupled**3)
    step = outputs * depth * (2 * (width + coupled) + _SOLVER_PASSES) * speed.multiply_add
    solving = steps * (step + slices * _SOLVER_STEP_SECONDS) * bool(layout.schemes[site.key])
    return (regression + eigenbases) * speed.multiply_add + solving


def _solve(fit: Fit, visit: Visit, effort: int, alone: bool) -> None:
    walking, names = fit.walking, fit.trace.keys
    fit_layer = RowFit(fit.job.kept_in_int8, fit.hardware, fit.rate, alone)
    for site in fit.walk_through(visit.block, only_teacher=alone):
        key, metric = site.key, fit.metrics.get(layer_name(site.key))
        with torch.no_grad():
            fit.schemes[key], start, mean, spread = fit_site(
                fit_layer, site, (walking.seen, walking.unseen), fit.schemes[key], metric.G if metric else None, effort
            )
        if start:
            fit.starts[key] = start
        if fit.rate and not fit.rate.chooses(key):
            fit.count([key])
        if site.bias is None or fit.trace.is_unshared(site.bias):
            depth, norm_mean = (fit.fitted + 1) / len(fit.layout.sites), names[site.shift] if site.norm else None
            fit.dials[key] = Dial(mean, spread, site.channel_axis, depth, names.get(site.bias), norm_mean)
    visit.waits = alone


@dataclass(frozen=True)
class Solve:
    """Each layer by regression toward the float network's output, and then by the solver."""

    scope: ClassVar = Scope.BLOCK

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        block = layout.blocks[number]
        walking = _WALKS * speed.forward * _inputs_at(layout, number, size) * layout.share(block)
        return walking + sum(_layer_seconds(layout, x, size, speed) for x in block.sites)

    def __call__(self, fit: Fit, visit: Visit) -> None:
        # A block that is alone gets no steps, so its solver has their time.
        _solve(
            fit, visit, (fit.layout.step_effort if visit.is_alone else fit.layout.effort)(visit.size), visit.is_alone
        )


@dataclass(frozen=True)
class SolveAlone:
    """In the last blocks, regression may blur more than it mends, which only the network's output shows. So a block
    that has lost much there is also rounded with no correction for the earlier layers, and the better way is kept."""

    scope: ClassVar = Scope.BLOCK
    much_lost: float = 0.3  # of the tuning loss, which is a point or two. With less, regression does not blur.
    leeway: float = 1.15  # times regression's loss: that has its means and scales set already, and tunes less well

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        """Mostly, only the first of the last blocks is fitted twice."""
        return Solve().seconds(layout, number, size, speed) * (number == layout.last)

    def __call__(self, fit: Fit, visit: Visit) -> Outcome | None:
        if visit.is_alone or visit.before is None:
            return None
        loss, targets = fit.job.loss, fit.walking.unseen_outputs(fit.job.loss, of_teacher=True)

        def error() -> float:
            pairs = zip(fit.walking.unseen_outputs(loss), targets, strict=True)
            return fit.hardware.first(fmean(read(loss.for_tuning(*pair) for pair in pairs)))

        if (regressed_error := error()) < self.much_lost:
            return None
        regressed = copy.deepcopy(fit.state_of(visit.block))
        fit.restore(visit.block, visit.before | {"alone": True})
        fit.walking.go_back(visit.entry)
        fit.fitted -= len(visit.block.sites)
        _solve(fit, visit, fit.layout.step_effort(visit.size), alone=True)
        outcome = best_of({False: regressed_error, True: error() / self.leeway}, fit.hardware)
        if not outcome.kept:
            fit.restore(visit.block, regressed)
        return outcome


@dataclass(frozen=True)
class RoundPlainly:
    """So that the fit is never worse than each weight's nearest level would be."""

    scope: ClassVar = Scope.LAST_BLOCKS

    def seconds(self, layout: Layout, number: int, size: int, speed: Speed) -> float:
        weights = sum(map(layout.constrained_weights, layout.blocks))
        return layout.batch_size * speed.forward + FEWEST_STEPS * _SOLVER_PASSES * weights * speed.multiply_add / 2

    @torch.no_grad()
    def __call__(self, fit: Fit, visit: Visit) -> Outcome:
        keys, schemes = [site.key for site in fit.layout.sites.values()], dict(fit.schemes)
        weights = {key: fit.teacher.get_parameter(key).clone() for key in keys}
        rate = fit.rate and fit.rate.without(keys)
        starts = round_layers(weights, schemes, rate)
        weights = {key: fit.model.get_parameter(key) for key in schemes} | weights
        teacher, plain_error = fit.walking.unseen.teacher, 0.0
        for inputs, values in zip(fit.inputs.unseen, teacher.values, strict=False):
            with fit.hardware.autocast():
                output = torch.func.functional_call(fit.teacher, weights, inputs)
            target = fit.walking.outputs(teacher, values, fit.job.loss)
            plain_error += float(fit.job.loss.divergence(output, target)) / len(teacher.values)
            if plain_error >= fit.divergence:  # mostly after the first batch
                break
        outcome = best_of({False: fit.divergence, True: plain_error}, fit.hardware)
        if outcome.kept:
            fit.job.report(
                "The fit did not beat plain rounding on the held-out inputs, so the weights are plainly rounded."
            )
            true = dict(chain(fit.teacher.named_parameters(), fit.teacher.named_buffers()))
            fit.model.load_state_dict(true | weights, strict=False)  # a tied weight has one name here
            fit.schemes |= schemes
            fit.starts, fit.divergence = fit.starts | starts, outcome.after
            fit.round_kept(fit.schemes)
            if fit.rate and rate:
                fit.rate.spent = rate.spent
        return outcome

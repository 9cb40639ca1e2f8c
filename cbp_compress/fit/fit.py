"""Fit each layer in running order to the float network, then each block and stage, and then the last layers together.

The fit's *size* is the number of inputs that it takes. Its rows, its solver's steps and its blocks' steps follow, as
budget/effort.py says.
"""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from cbp_compress.fit import tail
from cbp_compress.fit.block import Block
from cbp_compress.fit.cbp_steps import Student
from cbp_compress.fit.gains import Dial, tuning_loss
from cbp_compress.fit.journal import Journal
from cbp_compress.fit.layer_rows import batches_wanted, has_rows_enough
from cbp_compress.fit.metrics import Metric, output_metrics
from cbp_compress.fit.passes import FitInputs, Passes, activation_budget
from cbp_compress.fit.refine import refine
from cbp_compress.fit.regression import Fitted, LayerFit
from cbp_compress.fit.rounding import Rounding, Schemes, round_layers
from cbp_compress.fit.stage import StageFit
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.graph.stretches import Stretch, stages_of, stretches_of, with_the_stem_joined
from cbp_compress.graph.trace import Site, Trace
from cbp_compress.graph.walk import Values
from cbp_compress.method.constrained_layer import Start, round_to_int8
from cbp_compress.method.recipes import Recipe, for_blocks, for_stages
from cbp_compress.method.schemes import Scheme
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Progress, Report, silent
from cbp_compress.tasks.output_loss import OutputLoss

Sizes = list[tuple[int, int]]  # for each block so far, the number of layers before it, and the fit's size there

_BLAME_BATCHES = 2
_MUCH_LOST = 0.3  # of the tuning loss, which is a point or two. With less, regression does not blur.
_ALONE_UP_TO = 1.15  # times regression's loss: that has its means and scales set already, and gains less from tuning


@dataclass
class Fit:
    """`run` leaves the model with its weights on their levels. All ranks run it together."""

    model: nn.Module
    trace: Trace
    schemes: Schemes  # by layer. What `rate` chooses goes into it.
    inputs: FitInputs
    loss: OutputLoss
    recipe: Recipe
    journal: Journal
    kept_in_int8: bool = True
    rate: Rounding | None = None
    report: Report = silent
    check_for_stop: Callable[[], None] = lambda: None  # all ranks call it at the same places

    starts: dict[str, Start] = field(default_factory=dict)
    dials: dict[str, Dial] = field(default_factory=dict)
    sizes: Sizes = field(default_factory=list)
    divergence: float = 0.0  # on the unseen inputs, at the end

    def __post_init__(self) -> None:
        self.hardware, self.teacher = self.journal.hardware, copy.deepcopy(self.model)
        self.sites = {site.node: site for site in self.trace.sites(self.schemes)}
        self.blocks = find_blocks(self.model, tuple(x[:2] for x in self.inputs.first[0]), with_first=True)
        self.stretches = with_the_stem_joined(stretches_of(self.trace, self.blocks, self.sites), self.schemes)
        self.passes = Passes(self.trace, self.teacher, self.model, self.inputs, self.hardware)
        self._fitted = self._told = 0
        self._alone = False

    def run(self, size_at: Callable[[Sizes, int], int]) -> None:
        """`size_at` is asked before each block, with `sizes` and the number of layers that are done."""
        self._prepare()
        cut, stored = self._tail_start(), (list[Values](), list[Values]())
        stages = stages_of(self.stretches[:cut]) if self.inputs.trains_stages else {}
        for number, stretch in enumerate(self.stretches):
            saved = self.journal.read(f"block-{number}")
            size = saved["size"] if saved else self.hardware.first(size_at(self.sizes, self._fitted))
            self.sizes.append((self._fitted, size))
            self._enter(stretch, size, takes_all=number == cut)
            if number == cut:
                stored = list(self.passes.seen.student.values), list(self.passes.unseen.student.values)
            stage = self._stage_fit(stages[number], size) if number in stages else None
            if saved:
                self._replay(stretch, saved)
            else:
                fit = self._fit_the_better_way if number >= cut else self._fit
                waits = fit(stretch, size)
                saved = {"size": size, "refined": waits, "ends_stage": bool(stage and stage.step_count)}
                self.journal.write(f"block-{number}", saved | self._state_of(stretch))
            if stage and saved.get("ends_stage"):  # older journals lack the key, and had no stages
                self._train_stage(stage, f"stage-{number}")
        self.journal.catch_up()
        self._round_kept(self.schemes)
        self._finish(cut, *stored)

    def _prepare(self) -> None:
        def probe(inputs: Any, generator: torch.Generator) -> Tensor:
            return self.loss.probe(self.model(*inputs), generator)

        modules = dict(self.model.named_modules())
        tables = [key for key in self.schemes if isinstance(modules.get(layer_name(key)), nn.Embedding)]
        if not (saved := self.journal.read("metrics")):
            layers = [layer_name(site.key) for site in self.sites.values() if self.schemes[site.key]]
            layers += map(layer_name, tables)
            names = list(dict.fromkeys(self.blocks + [name for name in layers if name in modules]))
            found = output_metrics(self.model, names, self.inputs.few, probe, self.hardware.autocast)
            shared: Any = self.hardware.share({name: tuple(x.normalised()) for name, x in found.items()})
            self.journal.write("metrics", saved := {"metrics": shared, "budget": activation_budget(self.hardware)})
        self._metrics = {name: Metric(*metric) for name, metric in saved["metrics"].items()}
        self._budget: int = saved["budget"]
        # Tables, and recurrent, transposed and shared weights, are rounded first, so that the others make up for them.
        metrics = {key: self._metrics[layer_name(key)].G for key in tables if layer_name(key) in self._metrics}
        fitted = {site.key for site in self.sites.values()}
        self.starts |= round_layers(
            self.model, [k for k in self.schemes if k not in fitted], self.schemes, self.rate, metrics
        )

    def _tail_start(self) -> int:
        work = [sum(site.multiply_adds for site in stretch.sites) for stretch in self.stretches]
        return next((n for n in range(len(work)) if sum(work[n:]) <= tail.WORK_SHARE * sum(work)), len(work) - 1)

    def _tell(self) -> None:
        self._told = max(self._told, self._fitted)  # a block may be fitted twice
        detail = f"on about {self.passes.input_count} inputs"
        self.report(Progress("Fitting layers", self._told, len(self.sites), detail, even=False))

    def _enter(self, stretch: Stretch, size: int, takes_all: bool) -> None:
        student = self.passes.seen.student
        wanted = max((batches_wanted(site, student, self.inputs.effort(size)) for site in stretch.sites), default=0)
        stops = [stretch.nodes[0], *list(self.sites)[self._fitted :]]
        for _ in self.passes.enter(stops, size, None if takes_all else wanted, self._budget):
            self._tell()

    def _fit_the_better_way(self, stretch: Stretch, size: int) -> bool:
        """In the last layers, regression may blur more than it mends, which only the network's output shows. Once a
        block has done better alone, so do the rest. The last is cheap, and is tried both ways if it has rows enough: a
        classifier would learn its few by heart, and leave nothing on them for the gains to learn from."""
        walk = self.passes.seen.student
        has_rows = all(has_rows_enough(site, walk, len(walk.values) * self.hardware.ranks) for site in stretch.sites)
        if self._alone and not (stretch is self.stretches[-1] and self.hardware.first(has_rows)):
            return self._fit(stretch, size, alone=True)
        targets, entry, fitted = self.passes.unseen_outputs(of_teacher=True), self.passes.mark(), self._fitted

        def loss() -> float:
            pairs = zip(self.passes.unseen_outputs(), targets, strict=True)
            return self.hardware.first(fmean(float(tuning_loss(self.loss, *pair)) for pair in pairs))

        before = copy.deepcopy(self._state_of(stretch))
        waits = self._fit(stretch, size)
        if (regressed_loss := loss()) < _MUCH_LOST:
            return waits
        regressed, self._fitted = copy.deepcopy(self._state_of(stretch)), fitted
        self._restore(stretch, before | {"alone": True})
        self.passes.go_back(entry)
        self._fit(stretch, size, alone=True)
        if not loss() < _ALONE_UP_TO * regressed_loss:
            self._restore(stretch, regressed)
        return True

    def _fit(self, stretch: Stretch, size: int, alone: bool = False) -> bool:
        """Returns whether the quantized network's walks still wait before the block."""
        seen, unseen, entry = self.passes.seen, self.passes.unseen, self.passes.mark()
        step_effort = self.inputs.step_effort(size)
        effort = step_effort if alone else self.inputs.effort(size)  # the solver gets the time of the steps
        block = Block(
            stretch.nodes,
            seen,
            seen.inputs_of(stretch.nodes),
            unseen.inputs_of(stretch.nodes),
            self._metrics.get(stretch.name),
        )
        fit_layer = LayerFit(seen, unseen, self.kept_in_int8, self.hardware, self.rate, alone)
        for site in stretch.sites:
            self.check_for_stop()
            self.passes.stop_before(site.node, only_teacher=alone)
            metric = self._metrics.get(layer_name(site.key))
            with torch.no_grad():
                self._take(site, fit_layer(site, self.schemes[site.key], metric.G if metric else None, effort))
            self._fitted += 1
            self._tell()
        if alone:  # no steps, and only the float network has walked
            return True
        recipe = for_blocks(self.recipe)
        if not (stretch.name and block.seen[0][0] and refine(self._student, block, stretch.sites, recipe, step_effort)):
            return False
        self.passes.go_back(entry, only_student=True)
        self._round_kept(site.key for site in stretch.sites)
        self._count(site.key for site in stretch.sites)
        return True

    @property
    def _student(self) -> Student:
        return Student(self.model, self.trace, self.schemes, self.starts, self.hardware, self.rate)

    def _stage_fit(self, stage: Stretch, size: int) -> StageFit:
        metric, recipe = self._metrics.get(stage.name), for_stages(self.recipe)
        return StageFit(stage, metric, size, self._student, self.teacher, self.inputs, recipe)

    def _train_stage(self, train: StageFit, part: str) -> None:
        def tell(done: int, steps: int) -> None:
            self.report(Progress(f"Training the stage up to {stage.name}", done, steps))
            self.check_for_stop()

        stage = train.stage
        self.passes.start_over()
        if saved := self.journal.read(part):
            self._restore(stage, saved)
            return
        train(self.journal, part, self._budget, tell)
        self._round_kept(site.key for site in stage.sites)
        self.journal.write(part, self._state_of(stage))

    def _take(self, site: Site, fitted: Fitted) -> None:
        key, names = site.key, self.trace.keys
        self.schemes[key] = fitted.scheme
        if fitted.start:
            self.starts[key] = fitted.start
        if self.rate and not self.rate.chooses(key):
            self._count([key])
        if site.bias is None or self.trace.is_unshared(site.bias):
            depth, norm_mean = (self._fitted + 1) / len(self.sites), names[site.shift] if site.norm else None
            self.dials[key] = Dial(
                fitted.mean, fitted.spread, site.channel_axis, depth, names.get(site.bias), norm_mean
            )

    def _count(self, keys: Iterable[str]) -> None:
        if self.rate:
            self.rate.count({k: (self.model.get_parameter(k), self.schemes[k], self.starts.get(k)) for k in keys})

    def _round_kept(self, keys: Iterable[str]) -> None:
        for key in keys:
            if self.kept_in_int8 and not self.schemes[key]:
                round_to_int8(self.model.get_parameter(key).detach())

    def _tensors_of(self, stretch: Stretch) -> dict[str, Tensor]:
        read = (x for node in stretch.nodes for x in node.all_input_nodes if x in self.trace.keys)
        return {self.trace.keys[x]: self.passes.seen.student.fixed[x] for x in read}

    def _state_of(self, stretch: Stretch) -> dict[str, Any]:
        tensors = self._tensors_of(stretch)
        return {
            "tensors": tensors,
            "levels": {key: scheme.levels for key, scheme in self.schemes.items() if scheme and key in tensors},
            "starts": {key: tuple(start) for key, start in self.starts.items() if key in tensors},
            "dials": {key: tuple(dial) for key, dial in self.dials.items() if key in tensors},
            "spent_bytes": self.rate.spent if self.rate else {},
            "alone": self._alone,
        }

    def _restore(self, stretch: Stretch, saved: dict[str, Any]) -> None:
        self._alone = saved.get("alone", False)
        for key, tensor in self._tensors_of(stretch).items():
            tensor.copy_(saved["tensors"][key])
        self.schemes |= {key: Scheme(levels) for key, levels in saved["levels"].items()}
        self.starts |= {key: Start(*start) for key, start in saved["starts"].items()}
        self.dials |= {key: Dial(*dial) for key, dial in saved["dials"].items()}
        if self.rate:
            self.rate.spent = dict(saved["spent_bytes"])

    def _replay(self, stretch: Stretch, saved: dict[str, Any]) -> None:
        """With the same stops as `_fit`, since each rounds the stored values."""
        self._restore(stretch, saved)
        for site in stretch.sites:
            self.check_for_stop()
            self.passes.stop_before(site.node, only_teacher=saved["refined"])
            self._fitted += 1
            self._tell()

    def _finish(self, cut: int, seen: list[Values], unseen: list[Values]) -> None:
        def examples(stored: list[Values], teacher: Any) -> list[tail.Example]:
            return [(own, teacher.outputs(true)) for own, true in zip(stored, teacher.values, strict=False)]

        def tell(done: int, steps: int) -> None:
            self.report(Progress("Tuning the last layers", done, steps))
            self.check_for_stop()

        passes, stretches = self.passes, self.stretches[cut:]
        passes.stop_before(self.trace.nodes[-1], only_teacher=True)
        last = tail.Tail(
            passes.seen.student,
            [node for stretch in stretches for node in stretch.nodes],
            {site.node: site.key for stretch in stretches for site in stretch.sites},
            examples(seen, passes.seen.teacher),
            examples(unseen, passes.unseen.teacher),
            self.loss,
            self.hardware,
        )
        scales = {key: start.scale for key, start in self.starts.items()}
        self.divergence = last.tune(self.model, self.dials, scales, tell)
        if (site := next(reversed(self.sites.values()), None)) and site.node in last.keys and site.key in self.dials:
            is_free = not (self.schemes[site.key] or self.rate)  # under a limit, other weights would take other bytes
            how = scales.get(site.key), is_free, self.kept_in_int8
            self.divergence = last.refit_classifier(site, *how, self.divergence)
        self._round_plainly_if_better([target for _, target in last.unseen])

    @torch.no_grad()
    def _round_plainly_if_better(self, targets: list[list[Tensor]]) -> None:
        plain, schemes, rate = copy.deepcopy(self.teacher), dict(self.schemes), self.rate and self.rate.afresh()
        starts, total = round_layers(plain, schemes, schemes, rate), 0.0
        for inputs, target in zip(self.inputs.unseen, targets, strict=False):
            with self.hardware.autocast():
                total += self.hardware.first(float(self.loss.divergence(plain(*inputs), target))) / len(targets)
            if total >= self.divergence:  # mostly after the first batch
                return
        self.report("The fit did not beat plain rounding on the held-out inputs, so the weights are plainly rounded.")
        self.model.load_state_dict(plain.state_dict())
        self.schemes |= schemes
        self.starts, self.divergence = starts, total
        self._round_kept(self.schemes)
        if self.rate and rate:
            self.rate.spent = rate.spent

    @torch.no_grad()
    def share_of_loss(self, keys: Collection[str], predicted: Mapping[str, float]) -> float:
        """What is lost up to the last of those layers, were the rest of the network float, is measured. They get their
        `predicted` part of that."""
        last = max((n for n, x in enumerate(self.stretches) if keys & self._tensors_of(x).keys()), default=0)
        hybrid, up_to_there = copy.deepcopy(self.teacher), 1e-30
        for stretch in self.stretches[: last + 1]:
            hybrid.load_state_dict(self._tensors_of(stretch), strict=False)
            up_to_there += sum(predicted.get(key, 0) for key in self._tensors_of(stretch))
        part = whole = 0.0
        for inputs in self.inputs.unseen[:_BLAME_BATCHES]:
            target = self.teacher(*inputs)
            part += float(self.loss.divergence(hybrid(*inputs), target))
            whole += float(self.loss.divergence(self.model(*inputs), target))
        measured = self.hardware.first(min(1.0, part / whole) if whole > 0 else 0.0)
        return measured * sum(predicted[key] for key in keys) / up_to_there

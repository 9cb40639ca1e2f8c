"""From a float model and its inputs to a trained one: weigh the layers, share out the bits, fit, and train."""

import copy
import gc
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cbp_compress import migrations
from cbp_compress.errors import CBPError, is_out_of_memory
from cbp_compress.feeds.feed import FEWEST_TO_HOLD_OUT, Feed
from cbp_compress.memory import release_memory
from cbp_compress.method.constrained_layer import Start
from cbp_compress.method.descent import Descent
from cbp_compress.method.schedule import Schedule
from cbp_compress.models.input_gains import with_gains
from cbp_compress.models.token_tables import bases_of
from cbp_compress.packing.evaluation import Inputs, recurrent_gradients
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import silent
from cbp_compress.quantize import recipe
from cbp_compress.quantize.allocation.allocator import Allocator
from cbp_compress.quantize.allocation.depth import depth_factors
from cbp_compress.quantize.allocation.rate import Rate
from cbp_compress.quantize.allocation.sensitivity import Weighed, weigh
from cbp_compress.quantize.allocation.target import Measured, measure, search
from cbp_compress.quantize.allocation.widening import BLAMED_FROM
from cbp_compress.quantize.allocation.widths import width_name, with_widths
from cbp_compress.quantize.budget import Budget, steps_to_pay
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.driver import Driver, note_pass
from cbp_compress.quantize.fit import Fit
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.layout import Layout, first_inputs
from cbp_compress.quantize.pace import SMALLEST, Pace
from cbp_compress.quantize.refine.gains import Gains, tunable
from cbp_compress.quantize.refine.network import STATE, Log, Network
from cbp_compress.quantize.solve.rebase import rebase
from cbp_compress.quantize.solve.rounding import round_layers
from cbp_compress.quantize.solve.table_basis import in_best_basis
from cbp_compress.quantize.walking import FitInputs
from cbp_compress.store import Journal, Record, Store

_LARGE_LOSS = 0.8  # predicted. Ternary Lite0, which loses over 10 points, has 0.9, and binary ResNet-18 has 0.4.
_REPORTED_INPUTS = 16  # for the sensitivities, where those choose nothing
_BLAME_BATCHES = 2


def _weighed(model: nn.Module, job: Job, layout: Layout, batches: Sequence[Inputs]) -> Weighed:
    keys = [layer.key for layer in job.plan]
    return weigh(model, layout.trace, batches, keys, job.loss, job.report) if job.limits.sizes else Weighed({}, {}, {})


def _allocator(model: nn.Module, job: Job, layout: Layout, weighed: Weighed, is_fitted: bool = True) -> Allocator:
    factors = depth_factors(list(layout.sites.values())) if is_fitted else {}
    found = {key: factors.get(key, 1) * x for key, x in weighed.sensitivities.items()}
    return Allocator(model, job.plan, job.limits, found)


def _for_the_coder(model: nn.Module, job: Job, weighed: Weighed) -> dict[str, Tensor]:
    """The tensors that change with the tables' bases and the inputs' gains. Both need more levels for some columns."""
    free = {x.key for x in job.plan if not (x.pinned or job.limits.in_place)}
    changed = with_gains(model, {key: gain for key, gain in weighed.input_gains.items() if key in free})
    for key, basis in bases_of(model).items():
        if key in free:
            changed[key], changed[basis] = in_best_basis(model.get_parameter(key), weighed.of_tables[key])
    return changed


def foresee(model: nn.Module, job: Job, layout: Layout, feed: Feed) -> int | None:
    """The file's size if it is heading for a large loss. It takes one batch, so that it can be said early."""
    if job.limits.points:
        return None
    weighed = _weighed(model, replace(job, report=silent), layout, feed.calibration(layout.batch_size)[:1])
    loss, size = job.hardware.first(_allocator(model, job, layout, weighed).foresee())
    return size if loss > _LARGE_LOSS else None


@torch.no_grad()
def measured_blame(fit: Fit, names: Collection[str], predicted: Mapping[str, float]) -> float:
    """The share of the loss that is due to those layers. What is lost up to the last of them, were the rest of the
    network float, is measured, since later layers make up for much. They get their `predicted` part of that."""
    keys, blocks = {key for key in fit.schemes if layer_name(key) in names}, fit.layout.blocks
    last = max((n for n, block in enumerate(blocks) if keys & fit.tensors_of(block).keys()), default=0)
    early = {key: x for block in blocks[: last + 1] for key, x in fit.tensors_of(block).items()}
    part = whole = 0.0
    for inputs in fit.inputs.unseen[:_BLAME_BATCHES]:
        target = fit.teacher(*inputs)
        part += float(fit.job.loss.divergence(torch.func.functional_call(fit.teacher, early, inputs), target))
        whole += float(fit.job.loss.divergence(fit.model(*inputs), target))
    measured = fit.hardware.first(min(1.0, part / whole) if whole > 0 else 0.0)
    return measured * sum(predicted[key] for key in keys) / sum((predicted.get(key, 0) for key in early), 1e-30)


def resumed_descent(model: nn.Module, job: Job, saved: Record) -> Descent:
    """With the widths and the schedule that the saved run had come to."""
    plan = with_widths(migrations.plan_of_state(job.plan, saved["cbp"]), saved["notes"]["choice"].get("widths", {}))
    schedule = Schedule(**saved["pace"])
    return Descent(model, plan, job.recipe, schedule, kept_in_int8=job.kept_in_int8, resume=saved["cbp"])


class Earlier(NamedTuple):
    """What training goes on from."""

    starts: Mapping[str, Start]
    notes: Record
    spare_bytes: int | None  # of an entropy-coded file


@dataclass
class Quantization:
    """`model` is placed on the hardware, and is changed in place. All ranks run this together."""

    model: nn.Module
    job: Job
    feed: Feed
    budget: Budget
    store: Store
    notes: Record = field(default_factory=lambda: {"choice": {}, "rebased": {}, "cuts": (), "fit_inputs": 0})

    def run(self, earlier: Callable[[nn.Module, nn.Module], Earlier] | None = None) -> Network:
        """`earlier` puts the model and its teacher where a finished run left them, in place of a fit."""
        job, clock, self._ledger = self.job, self.budget.clock, dict[str, Record]()
        self.teacher = copy.deepcopy(self.model).requires_grad_(False)
        self.journal = Journal(job.hardware, self.store, clock)
        self.budget.watch_the_end(job, self.feed)
        if job.hardware.first(self.store.has(STATE)):
            network = self._resumed()
        else:
            network = self._continued(earlier(self.model, self.teacher)) if earlier else self._begun()
        self.journal.discard()
        ledger = {entry["name"]: entry for entry in network.log.notes["passes"]}
        for each in recipe.TRAINING:
            began = time.monotonic()
            if outcome := each(network):
                note_pass(ledger, each.__name__, time.monotonic() - began, outcome)
                network.log.notes["passes"] = list(ledger.values())
        network.objective.hooks.close()
        network.save()
        return network

    def _network(self, descent: Descent, gains: Gains | None, log: Log, clock: Clock | None) -> Network:
        teacher = self.teacher if self.job.recipe.distils else None
        return Network(descent, teacher, gains, log, self.feed, self.job, self.store, clock)

    def _resumed(self) -> Network:
        saved = migrations.training_state(self.store.state(STATE))
        self.teacher.load_state_dict(saved["notes"]["rebased"], strict=False)
        if clock := None if saved["spent"] is None else self.budget.clock:
            clock.resume(saved["spent"])
        descent = resumed_descent(self.model, self.job, saved)
        self.job.report(f"Resuming at step {descent.done} of {descent.schedule.steps}.")
        gains = saved["tuning"] and Gains.resumed(saved["tuning"], self.job.hardware)
        return self._network(descent, gains, Log(**{x.name: saved[x.name] for x in fields(Log)}), clock)

    def _begun(self) -> Network:
        job = self.job
        fit = self._fit_in_memory() if self.budget.fit_size or job.limits.in_place or job.limits.is_coded else None
        job = replace(job, plan=with_widths(job.plan, self.notes["choice"].get("widths", {})))
        starts, dials = (fit.starts, tunable(self.model, fit.dials)) if fit else ({}, {})
        schedule = self.budget.schedule(job, self.feed, bool(dials))
        gains = Gains(dials, fit.divergence, job.hardware) if fit and schedule.start else None
        log = Log(
            self.notes | {"passes": list(self._ledger.values())}, fit.rate.spare_bytes() if fit and fit.rate else None
        )
        del fit  # with its stored activations
        release_memory(4 * sum(layer.weights for layer in job.plan))
        return self._started(job, schedule, starts, gains, log)

    def _continued(self, earlier: Earlier) -> Network:
        self.notes |= earlier.notes | {"passes": []}
        job = replace(self.job, plan=with_widths(self.job.plan, self.notes["choice"].get("widths", {})))
        schedule = self.budget.schedule(job, self.feed, tunes=False)
        if schedule.planned < steps_to_pay(job, self.feed.size):
            job.report("So few steps seldom help so large a network. A new run, in another --out, would fit it better.")
        return self._started(job, schedule, earlier.starts, None, Log(self.notes, earlier.spare_bytes))

    def _started(
        self, job: Job, schedule: Schedule, starts: Mapping[str, Start], gains: Gains | None, log: Log
    ) -> Network:
        # Until there is a state to go back to, no step is under way, and so the weights stay on their levels.
        waiting = replace(schedule, start=schedule.start or bool(starts))
        descent = Descent(self.model, job.plan, job.recipe, waiting, starts=starts, kept_in_int8=job.kept_in_int8)
        descent.schedule, network = schedule, self._network(descent, gains, log, self.budget.clock)
        if starts and not gains:
            network.prepare_for_cbp()
        if self.store.resumes and (starts or self.notes["choice"]):
            network.save()
        return network

    def _fit_in_memory(self) -> Fit:
        """Where a GPU's runs out, it starts over with half the batches and half the stored activations."""
        hardware = self.job.hardware
        pretrained = {key: x.to("cpu") for key, x in self.model.state_dict().items() if hardware.can_retry}
        while True:
            try:
                with recurrent_gradients(self.model):
                    return self._fit()
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if not (hardware.can_retry and self.feed.halve_for_the_fit()):
                    raise CBPError(
                        "There is not enough memory for the fit. Give a smaller --fit, such as 64, which stores fewer "
                        "inputs; with --force if the run folder holds a part of this fit."
                    ) from error
            gc.collect()  # only here has the error let go of its tensors
            self.job.report("The device's memory ran out, so the fit starts over with half as much at a time.")
            hardware = replace(hardware, memory_share=hardware.memory_share / 2)
            self.job = replace(self.job, hardware=hardware)
            self.journal.discard()
            for model in (self.model, self.teacher):
                model.load_state_dict(pretrained)

    def _fit(self) -> Fit:
        """With a size of 0, the weights are only rounded."""
        feed, size, notes = self.feed, self.budget.fit_size or 0, self.notes
        if feed.count < FEWEST_TO_HOLD_OUT and not feed.holds_out:
            self.job.report(f"With fewer than {FEWEST_TO_HOLD_OUT} inputs, none is held out to judge the result by.")
        first = feed.calibration(count := first_inputs(size) or SMALLEST)
        layout = Layout(self.model, self.job, feed, first)
        more = partial(feed.beyond, count)
        few = list(islice(chain(first, more()), -(-layout.weighed_inputs(size) // layout.batch_size)))
        inputs = FitInputs(first, more, feed.unseen(first), few)

        found = self.journal.cached("weighing", partial(self._weigh, layout, few))
        for model in (self.model, self.teacher):  # the blocks' outputs compare only if both have the same bases
            model.load_state_dict(found["rebased"], strict=False)
        rebased = found.pop("rebased").keys() & (true := self.teacher.state_dict())  # whose tensors need no memory
        notes |= {"choice": found["choice"], "rebased": {key: true[key] for key in sorted(rebased)}}
        plan = with_widths(self.job.plan, found["choice"].get("widths", {}))
        rate = Allocator(self.teacher, plan, self.job.limits, found["importances"]).rate(plan)
        layout.follow(plan)
        release_memory(4 * sum(layer.weights for layer in plan))

        def fitted(model: nn.Module, rate: Rate | None, sizes: Schedule, journal: Journal, pace: Pace | None) -> Fit:
            fit = Fit(model, self.teacher, self.job, layout, dict(layout.schemes), inputs, journal, rate)
            if sizes.planned:
                (driver := Driver(fit, sizes, pace, self._ledger)).run()
                notes["cuts"] = driver.sizes.changes
            elif rate:
                fit.starts = round_layers(
                    {key: model.get_parameter(key).detach() for key in fit.schemes}, fit.schemes, rate
                )
            return fit

        if rate and self.job.limits.points:
            trial_sizes, no_journal = Schedule(min(size, self.budget.trial_size or 0)), Journal(self.job.hardware)
            rate.limit = self._search(rate, lambda model, own: fitted(model, own, trial_sizes, no_journal, None))
        fit = fitted(self.model, rate, Schedule(size, self.budget.cuts), self.journal, self.budget.pace(layout))
        notes["fit_inputs"], blamed = self.job.hardware.first(fit.walking.taken), notes["choice"].get("culprits")
        if rate:
            notes["choice"] = rate.as_choice() | {"widths": {key: width_name(x) for key, x in fit.schemes.items()}}
            notes["download"] = rate.limit
        elif size and blamed and blamed["share"] >= BLAMED_FROM:
            blamed["share"] = measured_blame(fit, blamed["layers"], notes["choice"]["losses"])
        return fit

    def _weigh(self, layout: Layout, few: Sequence[Inputs]) -> Record:
        job, size = self.job, self.budget.fit_size or 0
        has_limit = job.limits.in_place or job.limits.is_coded
        batches = few if has_limit else few[: max(1, _REPORTED_INPUTS // layout.batch_size)]
        weighed = _weighed(self.model, job, layout, batches)
        allocator = _allocator(self.model, job, layout, weighed, size > 0)
        rebased = _for_the_coder(self.model, job, weighed) if job.limits.is_coded else {}
        choice = job.hardware.first(allocator.widths())
        if size and not job.limits.is_coded:  # a new basis would even out the very differences that the coder lives on
            plan, effort = with_widths(job.plan, choice.get("widths", {})), layout.effort(size)
            rebased = rebase(self.model, layout.trace, plan, few, job.loss, effort, job.hardware.autocast, job.report)
        importances = allocator.sensitivities if job.limits.is_coded else {}
        return job.hardware.share({"choice": choice, "rebased": rebased, "importances": importances})

    def _search(self, rate: Rate, fit: Callable[[nn.Module, Rate], object]) -> int:
        job = self.job

        def trial(number: int, size: int) -> Measured:
            def make() -> Record:
                fit(model := copy.deepcopy(self.model), replace(rate, limit=size, spent={}))
                found = measure(model, self.teacher, self.feed.reserved(), job.loss, size)
                return {"measured": asdict(job.hardware.first(found))}

            found = Measured(**self.journal.cached(f"trial-{number}", make)["measured"])
            job.report(f"A quick fit to {size:,} bytes loses {found.lost:.1f} ± {found.margin:.1f} points.")
            return found

        size, tried = search(job.limits.points or 0, rate, next(self.feed.reserved()).labels is not None, trial)
        job.report(f"Aiming at a download of {size:,} bytes.")
        self.notes["trials"] = [asdict(each) for each in tried]
        return size

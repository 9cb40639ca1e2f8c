"""What a budget buys: how much of the fit, and how many steps."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch import Tensor, nn

from cbp_compress.budget.clock import Clock
from cbp_compress.errors import InputError
from cbp_compress.fit.rebase import round_count
from cbp_compress.fit.refine import POSITIONS, step_count
from cbp_compress.fit.regression import row_count, slices_and_steps
from cbp_compress.fit.solver import FEWEST_STEPS, Autocast
from cbp_compress.graph.blocks import hooked
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import LAYERS
from cbp_compress.method.schedule import Schedule
from cbp_compress.packing.evaluation import try_model
from cbp_compress.training.feeds import Feed
from cbp_compress.training.trainer import Job, Trainer, settling_steps

FEWEST_FITTED, MOST_FITTED = 32, 16384
MOST_WEIGHED = 64  # items, or one batch if that is more
_SEEN_PER_FITTED = 1.25
_TRIAL_SHARE, _TRIAL_MOST = 0.01, 10.0
_FIT_SHARE = 0.9  # of the time, with synthesis: until the fit has its most, it gains more from a minute than training
_FORWARD = 0.25  # of a step
_WALK = 0.4  # of a step: the float and the quantized network's forward passes
_GATHER = 500  # multiply-adds that take as long as to gather, centre and convert a value
_SOLVER_STEP = 2e-4  # seconds that a step of the solver takes, however small
_CALLS = 1.5e-3  # and that a layer takes in a step of its block


def fit_effort(items_seen: float) -> int:
    """The items that the fit is given. In powers of two, so that a step count mostly implies it."""
    power = 2 ** int(math.log2(max(1.0, items_seen / _SEEN_PER_FITTED)))
    return int(min(MOST_FITTED, max(FEWEST_FITTED, power)))


def lower_effort(effort: int) -> int:
    """1024, 768, 512, 384 and so on."""
    return effort - (1 << int(math.log2(effort - 1)) - 1)


def first_items(effort: int) -> int:
    """Those that the fit takes through every layer. The rest join where the layers need them."""
    return min(effort, max(256, effort // 16))


def closing_steps(feed: Feed) -> Callable[[int], float]:
    return lambda steps: _FORWARD * (2 * settling_steps(steps) + 3 * feed.held_count / feed.size)


@dataclass(frozen=True)
class Costs:
    """Seconds."""

    step: float
    item: float  # of a step on one rank
    multiply_add: float  # in training's precision
    exact_multiply_add: float
    layers: list[tuple[int, int, int, int]]  # depth, outputs, groups, and positions in an item

    def _solving(self, depth: int, outputs: int, steps: int, slices: int = 1) -> float:
        return steps * (2 * outputs * depth * (depth / slices + outputs) * self.multiply_add + slices * _SOLVER_STEP)

    def by_layer(self, effort: int, past: Sequence[int] = ()) -> list[float]:
        """Roughly: what the fit does take comes off the steps. `past` has the efforts of the layers that are done."""
        efforts = [*past, *[effort] * (len(self.layers) + 1)]
        # A layer's share of a pass goes by its outputs, and by its products where they are many.
        passes = [outputs * positions * (200 + depth) for depth, outputs, _, positions in self.layers]
        seconds, items, each = [], float(first_items(efforts[0])), _WALK * self.item / max(1, sum(passes))
        for number, (depth, outputs, groups, positions) in enumerate(self.layers):
            effort, items = efforts[number], min(items, efforts[number])
            rows = min(effort * positions, row_count(depth, outputs, groups, effort))
            joining = max(0, min(effort, 2 * rows / positions) - items)
            items += joining
            slices, steps = slices_and_steps(depth, outputs // groups, effort)
            part = depth / slices
            seconds.append(
                each * (joining * sum(passes[:number]) + 2 * items * passes[number])
                + depth * rows * (groups * (0.6 * part + _GATHER) + 3 * outputs) * self.multiply_add
                + depth * (7 * groups * part**2 + 2 * outputs * part) * self.exact_multiply_add
                + self._solving(depth, outputs, steps * (groups == 1), slices)
                + step_count(effort, 2 * depth * outputs)
                * (_CALLS + 4 * POSITIONS * (depth + 400) * outputs * self.multiply_add)
            )
        return seconds

    def fit(self, effort: int) -> float:
        """With what comes before its first layer."""
        mobile = any(groups > 1 for _, _, groups, _ in self.layers)  # such networks mostly have streams
        steps = mobile * FEWEST_STEPS * round_count(effort)
        bases = sum(self._solving(depth, outputs, steps) for depth, outputs, groups, _ in self.layers if groups == 1)
        return 1 + (3 + mobile) * min(effort / 4, MOST_WEIGHED) * self.item + bases / 2 + sum(self.by_layer(effort))


def _layer_sizes(model: nn.Module, feed: Feed) -> list[tuple[int, int, int, int]]:
    sizes, example = [], feed.example()

    def keep(name: str, layer: nn.Conv2d, inputs: object, output: Tensor) -> None:
        outputs = len(layer.weight)
        sizes.append(
            (
                layer.weight[0].numel(),
                outputs,
                getattr(layer, "groups", 1),
                max(1, output.numel() // outputs // len(example[0])),
            )
        )

    with hooked(model, [name for name, module in model.named_modules() if isinstance(module, LAYERS)], keep):
        try_model(model, example)
    return sizes


def _multiply_add(device: torch.device, autocast: Autocast) -> float:
    matrix, times = torch.ones(768, 768, device=device), []
    for _ in range(3):
        before = time.monotonic()
        with autocast():
            float((matrix @ matrix)[0, 0])
        times.append(time.monotonic() - before)
    return fmean(times[1:]) / 768**3


def measure_costs(model: nn.Module, feed: Feed, job: Job, hardware: Hardware, seconds: float) -> Costs:
    """By a few steps on a copy of the model."""
    teacher = model if job.recipe.distils else None
    trainer = Trainer(
        copy.deepcopy(model), teacher, feed, replace(job, schedule=Schedule(10**4), compile=False), hardware
    )
    samples, allowed = feed.stream(range(10**4)), min(_TRIAL_SHARE * seconds, _TRIAL_MOST)
    trainer.step(next(samples))  # the first step sets up kernels, and is several times slower
    times: list[float] = []
    finished = False
    while not finished:
        before = time.monotonic()
        (finished,) = trainer.step(next(samples), lambda: len(times) > 40 or (bool(times) and sum(times) > allowed))
        times.append(time.monotonic() - before)
    step = fmean(times[len(times) // 3 :])
    products = _multiply_add(hardware.device, hardware.autocast), _multiply_add(hardware.device, nullcontext)
    return hardware.gather(Costs(step, step * hardware.ranks / feed.size, *products, _layer_sizes(model, feed)))[0]


def affordable_effort(costs: Costs, feed: Feed, clock: Clock, synthesis: Callable[[int], float]) -> int:
    """0 where even the least fit would take most of the time. `synthesis` gives its seconds for an effort."""
    left = clock.seconds - clock.spent
    if left < costs.step:
        raise InputError(
            f"The time is too short for one step, by about {math.ceil(costs.step - left)} s. Give a longer --time."
        )
    effort = fit_effort(clock.most_steps * feed.size)
    while effort > FEWEST_FITTED and costs.fit(effort) + synthesis(effort) > _FIT_SHARE * left:
        effort = lower_effort(effort)
    return effort if costs.fit(effort) + synthesis(effort) <= _FIT_SHARE * left else 0

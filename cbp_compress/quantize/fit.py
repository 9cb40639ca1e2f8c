"""A network while it is being fitted: what the passes read and change."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.graph.stretches import Stretch
from cbp_compress.graph.trace import Site
from cbp_compress.graph.walk import Mark, Values
from cbp_compress.method.constrained_layer import Start, round_to_int8
from cbp_compress.method.schemes import Scheme
from cbp_compress.models.token_tables import bases_of
from cbp_compress.packing.packed_model import layer_name
from cbp_compress.progress import Progress
from cbp_compress.quantize.allocation.rate import Rate
from cbp_compress.quantize.job import Job
from cbp_compress.quantize.layout import Layout
from cbp_compress.quantize.refine.block import Block
from cbp_compress.quantize.refine.gains import Dial
from cbp_compress.quantize.solve.metrics import Metric, damped, output_metrics
from cbp_compress.quantize.solve.rounding import Schemes, round_layers
from cbp_compress.quantize.solve.tables import is_worth_solving
from cbp_compress.quantize.walking import FitInputs, Walking, activation_budget
from cbp_compress.store import Journal, Record


@dataclass
class Visit:
    """The fit's stay at one block."""

    number: int
    block: Stretch
    size: int  # of the fit here
    entry: Sequence[Mark] = ()  # where the walks stood before it
    inputs: Block | None = None  # its stored ones
    before: Record | None = None  # its state at the entry, where it may be fitted twice
    is_alone: bool = False  # it makes up for no earlier error
    waits: bool = False  # the quantized network's walks are still at the entry


@dataclass
class Fit:
    """`model` ends with its weights on their levels. All ranks work on it together."""

    model: nn.Module
    teacher: nn.Module
    job: Job
    layout: Layout
    schemes: Schemes  # by layer. What `rate` chooses goes into it.
    inputs: FitInputs
    journal: Journal
    rate: Rate | None = None

    starts: dict[str, Start] = field(default_factory=dict)
    dials: dict[str, Dial] = field(default_factory=dict)
    metrics: dict[str, Metric] = field(default_factory=dict)  # by module
    budget: int = 0  # bytes, for stored activations
    fitted: int = 0  # layers
    alone: bool = False  # a block has done better alone
    divergence: float = 0.0  # on the held-out inputs, at the end
    last_inputs: tuple[list[Values], list[Values]] = ([], [])  # of the last blocks: the seen and the held-out ones

    def __post_init__(self) -> None:
        self.hardware, self.trace, self._told = self.job.hardware, self.layout.trace, 0
        self.walking = Walking(self.trace, self.teacher, self.model, self.inputs, self.hardware)

    def prepare(self) -> None:
        """Measures what matters in each layer's output. Tables, and recurrent, transposed and shared weights, are then
        rounded first, so that the others make up for them."""
        bases = bases_of(self.model)
        tables = [x.key for x in self.job.plan if x.kind == "table" and x.key not in bases]
        tables = [key for key in tables if self.rate or is_worth_solving(key, self.schemes)]
        sited = [site.key for site in self.layout.sites.values()]

        def measure() -> Record:
            layers = map(layer_name, [*filter(self.schemes.get, sited), *tables])
            names = [*self.layout.block_names, *filter(dict(self.model.named_modules()).__contains__, layers)]
            found = output_metrics(
                self.model, list(dict.fromkeys(names)), self.inputs.few, self.job.loss, self.hardware.autocast
            )
            shared = self.hardware.share({name: tuple(x.normalised()) for name, x in found.items()})
            return {"metrics": shared, "budget": activation_budget(self.hardware)}

        saved = self.journal.cached("metrics", measure)
        self.metrics, self.budget = {name: Metric(*x) for name, x in saved["metrics"].items()}, saved["budget"]
        of_tables = {key: damped(self.metrics[layer_name(key)].G) for key in tables if layer_name(key) in self.metrics}
        for key, basis in bases.items():  # in whose columns all errors count alike
            of_tables[key] = torch.eye(len(x := self.model.get_parameter(basis)), device=x.device)[None]
        others = {key: self.model.get_parameter(key).detach() for key in self.schemes if key not in sited}
        self.starts |= round_layers(others, self.schemes, self.rate, of_tables)

    def tell(self) -> None:
        self._told = max(self._told, self.fitted)  # a block may be fitted twice
        detail = f"on about {self.walking.input_count} inputs"
        self.job.report(Progress("Fitting layers", self._told, len(self.layout.sites), detail, even=False))

    def walk_through(self, block: Stretch, only_teacher: bool) -> Iterator[Site]:
        """Stops before each of its layers."""
        for site in block.sites:
            self.job.check_for_stop()
            self.walking.stop_before(site.node, only_teacher)
            yield site
            self.fitted += 1
            self.tell()

    def own_parameters(self, stretch: Stretch) -> dict[Node, nn.Parameter]:
        """Those that it reads, and nothing else does."""
        named, inside, keys = dict(self.model.named_parameters()), set(stretch.nodes), self.trace.keys
        read = dict.fromkeys(x for node in stretch.nodes for x in node.all_input_nodes if keys.get(x) in named)
        elsewhere = {key for x, key in keys.items() if not inside.issuperset(x.users)}
        return {x: named[keys[x]] for x in read if keys[x] not in elsewhere}

    def constrained_weights(self, stretch: Stretch) -> int:
        return sum(
            x.numel() for node, x in self.own_parameters(stretch).items() if self.schemes.get(self.trace.keys[node])
        )

    def count(self, keys: Iterable[str]) -> None:
        """Their bytes as they now are, toward a download's size."""
        if self.rate:
            self.rate.count({k: (self.model.get_parameter(k), self.schemes[k], self.starts.get(k)) for k in keys})

    def round_kept(self, keys: Iterable[str]) -> None:
        for key in keys:
            if self.job.kept_in_int8 and not self.schemes[key]:
                round_to_int8(self.model.get_parameter(key).detach())

    def tensors_of(self, stretch: Stretch) -> dict[str, Tensor]:
        read = (x for node in stretch.nodes for x in node.all_input_nodes if x in self.trace.keys)
        return {self.trace.keys[x]: self.walking.seen.student.fixed[x] for x in read}

    def state_of(self, stretch: Stretch) -> Record:
        """Its tensors are the model's own."""
        tensors = self.tensors_of(stretch)
        return {
            "tensors": tensors,
            "levels": {key: scheme.levels for key, scheme in self.schemes.items() if scheme and key in tensors},
            "starts": {key: tuple(start) for key, start in self.starts.items() if key in tensors},
            "dials": {key: tuple(dial) for key, dial in self.dials.items() if key in tensors},
            "spent_bytes": self.rate.spent if self.rate else {},
            "alone": self.alone,
        }

    def restore(self, stretch: Stretch, saved: Record) -> None:
        self.alone = saved["alone"]
        for key, tensor in self.tensors_of(stretch).items():
            tensor.copy_(saved["tensors"][key])
        self.schemes |= {key: Scheme(levels) for key, levels in saved["levels"].items()}
        self.starts |= {key: Start(*start) for key, start in saved["starts"].items()}
        self.dials |= {key: Dial(*dial) for key, dial in saved["dials"].items()}
        if self.rate:
            self.rate.spent = dict(saved["spent_bytes"])

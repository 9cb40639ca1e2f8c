"""Where the work runs: the device, its precision, and the other ranks under torchrun."""

import gc
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from cbp_compress.cpus import compute_threads, usable_memory
from cbp_compress.data.preprocessing import Floats, Pixels, Preprocessing
from cbp_compress.errors import InputError
from cbp_compress.memory import keep_freed_memory
from cbp_compress.packing.evaluation import Inputs, tensors_in, try_model
from cbp_compress.packing.plain_module import moved
from cbp_compress.ranks import is_distributed
from cbp_compress.transfers import sent

T = TypeVar("T")


def _laid_out(x: Tensor, layout: torch.memory_format) -> Tensor:
    """Not `contiguous`, which leaves the strides of one channel as they are, though convolutions go by them."""
    return x.clone(memory_format=layout) if x.ndim == 4 else x


def _lay_out(model: nn.Module, layout: torch.memory_format) -> None:
    for parameter in model.parameters():
        if parameter.ndim == 4:  # Module.to would refuse a model that also has 5D weights
            parameter.data = _laid_out(parameter.data, layout)


def _row_major(module: nn.Module, inputs: Inputs) -> Inputs:
    return tuple(_laid_out(x, torch.contiguous_format) for x in inputs)


def _copied(module: nn.Module, inputs: Inputs) -> Inputs:
    return tuple(x.clone() for x in inputs)


def _changes_its_inputs(model: nn.Module, example: Inputs) -> bool:
    """A batch goes through the teacher and the student, and often more than once."""
    given: list[Tensor] = []
    with model.register_forward_pre_hook(lambda _, inputs: given.extend(inputs), prepend=True):
        try_model(model, example)
    return any(x._version for x in given)


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    bfloat16: bool = False
    rank: int = 0
    ranks: int = 1
    memory_share: float = 1.0  # of what is free, which is halved after it has run out

    def __str__(self) -> str:
        ranks = f", {self.ranks} ranks" if self.ranks > 1 else ""
        return f"{self.device.type}, {'bfloat16' if self.bfloat16 else 'float32'}{ranks}"

    @property
    def layout(self) -> torch.memory_format:
        """Channels-last is faster, but on MPS it gives BatchNorm and pooling wrong gradients (pytorch#175189)."""
        return torch.contiguous_format if self.device.type == "mps" else torch.channels_last

    def place(self, model: nn.Module, example: Tensor | Inputs) -> nn.Module:
        """On the device, and in its layout unless the forward views feature maps."""
        _lay_out(moved(model, self.device), self.layout)
        inputs = example if isinstance(example, tuple) else (example,)
        try:
            try_model(model, tuple(_laid_out(x.to(self.device), self.layout) for x in inputs))
        except InputError:
            _lay_out(model, torch.contiguous_format)
            model.register_forward_pre_hook(_row_major)
        if _changes_its_inputs(model, tuple(x.to(self.device) for x in inputs)):
            model.register_forward_pre_hook(_copied)
        return model

    def send(self, values: NDArray[Any]) -> Tensor:
        return sent(torch.from_numpy(values), self.device)

    def inputs(self, pixels: Pixels, view: Preprocessing) -> Tensor:
        """Preprocessing.normalise on the device, so that a quarter of the bytes travel."""
        mean, std = (self.send(np.tile(np.array(v, np.float32), (pixels.shape[2], 1))) for v in (view.mean, view.std))
        scaled = (
            self.send(np.ascontiguousarray(pixels[..., ::-1] if view.bgr else pixels))
            .float()
            .div_(255)
            .sub_(mean)
            .div_(std)
        )
        return scaled.permute(0, 3, 1, 2).contiguous(memory_format=self.layout)

    def autocast(self) -> torch.autocast:
        """Without its cache of weights: inside any other autocast, even a disabled one, that outlives a step."""
        kind = self.device.type if self.bfloat16 else "cpu"
        return torch.autocast(kind, torch.bfloat16, self.bfloat16, cache_enabled=False)

    @contextmanager
    def without_tf32(self) -> Iterator[None]:
        """For all that is computed in float32. TF32 keeps only 10 bits of each factor."""
        backends: tuple[Any, ...] = (
            (torch.backends.cudnn, torch.backends.cuda.matmul) if self.device.type == "cuda" else ()
        )
        with ExitStack() as stack:
            for backend in backends:
                stack.callback(setattr, backend, "allow_tf32", backend.allow_tf32)
                backend.allow_tf32 = False
            yield

    def predict(self, model: nn.Module, *inputs: NDArray[Any]) -> list[Floats]:
        """Its outputs, in full precision as the exported file will give them. The model is in eval mode."""
        with torch.no_grad(), self.without_tf32():
            output = model(*(_laid_out(self.send(x), self.layout) for x in inputs))
        return [(x.float() if x.is_floating_point() else x).cpu().numpy() for x in tensors_in(output)]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.ranks == 1:
            return [value]
        values: list[Any] = [None] * self.ranks
        dist.all_gather_object(values, value)
        return values

    def first(self, value: T) -> T:
        """The first rank's value, on every rank, so that they all act alike."""
        return self.gather(value)[0]

    def share(self, value: T) -> T:
        """The first rank's tensors, on every rank's own device."""
        if self.ranks == 1:
            return value
        sent = self.first(tree_map_only(Tensor, Tensor.cpu, value) if self.rank == 0 else None)
        received: T = tree_map_only(Tensor, lambda x: x.to(self.device), sent)
        return received

    def joined(self, x: Tensor) -> Tensor:
        """Every rank's rows."""
        return x if self.ranks == 1 else torch.cat(self.gather(x.cpu())).to(x.device)

    def total(self, x: Tensor) -> Tensor:
        """The sum over all ranks. It may overwrite x."""
        if self.ranks > 1:
            dist.all_reduce(x := x.contiguous())
        return x

    def average_gradients(self, parameters: Iterable[Tensor]) -> None:
        if self.ranks > 1:
            for parameter in parameters:
                gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
                parameter.grad = gradient.copy_(self.total(gradient) / self.ranks)

    def own_part(self, items: Sequence[T]) -> Sequence[T]:
        """This rank's share. Where they are too few to go round, some are taken twice."""
        return items[self.rank :: self.ranks] or [items[self.rank % len(items)]]

    @property
    def free_memory(self) -> int:
        """Bytes, on this rank's device. On a CPU it is all that the process may have, so that a run can be repeated."""
        if self.device.type == "cuda":
            cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
            free = torch.cuda.mem_get_info(self.device)[0] + cached
        elif self.device.type == "mps":
            free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        else:
            free = usable_memory() // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        return int(self.memory_share * free)

    @property
    def can_retry(self) -> bool:
        """After its memory has run out. A CPU's process is mostly killed, and other ranks would be left waiting."""
        return self.device.type != "cpu" and self.ranks == 1

    def mean(self, values: list[float]) -> list[float]:
        if self.ranks == 1:
            return values
        total = torch.tensor(values, dtype=torch.float64)
        dist.all_reduce(total)
        return (total / self.ranks).tolist()


def _device(name: str) -> torch.device:
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if name == "auto":
        name = next(kind for kind in present if present[kind])
    kind, _, index = name.partition(":")
    if kind not in present or not (index == "" or index.isdigit()):
        raise InputError(f"'{name}' is no device. Use auto, cpu, cuda, cuda:N or mps.")
    if not present[kind] or (kind == "cuda" and int(index or 0) >= torch.cuda.device_count()):
        raise InputError(f"torch finds no {name} device here. Use --device cpu, or install a build that has it.")
    if kind != "cuda":
        return torch.device(kind)
    local_ranks, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.cuda.device_count()
    if local_ranks > 1 and index:
        raise InputError(f"All {local_ranks} ranks would share {name}. Give --device cuda, and each takes its own.")
    device = torch.device(kind, int(index or os.environ.get("LOCAL_RANK", "0")))
    if max(local_ranks, device.index + 1) > gpus:
        raise InputError(f"This machine has more ranks than its {gpus} GPUs. Give torchrun --nproc-per-node {gpus}.")
    torch.cuda.set_device(device)
    return device


def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    # Other CPUs emulate it, which is slower than float32.
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def local_hardware(device: str = "auto", precision: str = "auto") -> Hardware:
    """This process alone, with none of its settings changed."""
    if precision not in ("auto", "float32", "bfloat16"):
        raise InputError(f"{precision!r} is no precision. Use auto, float32 or bfloat16.")
    place = _device(device)
    return Hardware(place, _has_fast_bfloat16(place) if precision == "auto" else precision == "bfloat16")


def find_hardware(device: str = "auto", precision: str = "auto") -> Hardware:
    """Under torchrun, this joins the other ranks."""
    alone = local_hardware(device, precision)
    place, bfloat16 = alone.device, alone.bfloat16
    torch.set_num_threads(min(torch.get_num_threads(), compute_threads()))
    if place.type == "cpu":
        keep_freed_memory()
    if not is_distributed():
        return alone
    if not dist.is_initialized():
        # torch would import this later, and its default arguments would then keep the group alive for good.
        import_module("torch.distributed.nn")
        dist.init_process_group("cpu:gloo,cuda:nccl" if place.type == "cuda" else "gloo", timeout=timedelta(hours=2))
    return Hardware(place, bfloat16, dist.get_rank(), dist.get_world_size())


def leave_ranks() -> None:
    """End the group's threads: one that frees a tensor while Python shuts down aborts the process."""
    if dist.is_initialized():
        dist.all_reduce(torch.zeros(1))  # an agent whose ranks leave early can take the others down with it
        gc.collect()  # they end with the last reference, and a dropped DistributedDataParallel may hold one
        dist.destroy_process_group()

"""A step's forward and backward pass as one CUDA graph. A GPU runs small kernels faster than Python can launch them.

A graph repeats the kernels that it has recorded, and none of the host's work. So a pass is first watched, and is
recorded only if the host had no say in it. Otherwise, and once a batch has another shape, the passes run as usual.
"""

import pickle
import random
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cbp_compress.feeds.feed import Sample

Work = Callable[[Sample], Tensor]  # leaves its gradients in parameters that had none

_WATCHED = 2  # the pass's number. The first fills caches, which is the host's work.
_COPIES = torch.ops.aten.copy_.default, torch.ops.aten._to_copy.default


class _HostWatch(TorchDispatchMode):
    """Notes arithmetic on the host's tensors, and copies from them."""

    has_seen_work = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        on_host = [x.is_cpu for x in tree_leaves(args) if isinstance(x, Tensor)]
        self.has_seen_work |= any(on_host) and (all(on_host) or func in _COPIES)
        return func(*args, **(kwargs or {}))


def _random_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))


def _watched(work: Work, sample: Sample) -> tuple[Tensor, bool]:
    """Its result, and whether the host has waited for the GPU, drawn a random number, or computed or sent a tensor."""
    before, mode = _random_states(), torch.cuda.get_sync_debug_mode()
    watch = _HostWatch()  # type: ignore[no-untyped-call]
    with warnings.catch_warnings(record=True, action="always") as said, watch:
        torch.cuda.set_sync_debug_mode("warn")
        said.clear()  # of that mode being a prototype
        try:
            result = work(sample)
        finally:
            torch.cuda.set_sync_debug_mode(mode)
    has_waited = any("called a synchronizing" in str(each.message) for each in said)
    return result, has_waited or watch.has_seen_work or _random_states() != before


def _tensors(sample: Sample) -> list[Tensor]:
    return [x for x in (*sample.inputs, sample.labels) if x is not None]


class Replay:
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters, self._stream = parameters, torch.cuda.Stream(parameters[0].device)
        self._shapes: list[torch.Size] = []
        self._passes, self._may_record = 0, True
        self._recorded: tuple[torch.cuda.CUDAGraph, Sample, Tensor, list[Tensor | None]] | None = None

    @property
    def is_recorded(self) -> bool:
        return self._recorded is not None

    def __call__(self, work: Work, sample: Sample) -> Tensor:
        """As work(sample), with the same `work` each time."""
        shapes = [x.shape for x in _tensors(sample)]
        self._shapes, self._passes = self._shapes or shapes, self._passes + 1
        self._may_record &= shapes == self._shapes
        if not self._may_record:
            self._recorded = None
            return work(sample)
        if self._passes <= _WATCHED:
            return self._rehearse(work, sample)
        self._recorded = graph, own, result, gradients = self._recorded or self._record(work, sample)
        for place, x in zip(_tensors(own), _tensors(sample), strict=True):
            place.copy_(x)
        graph.replay()
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            parameter.grad = gradient
        return result.clone()

    def _rehearse(self, work: Work, sample: Sample) -> Tensor:
        """On the stream that will record, for which the libraries make their handles."""
        torch.cuda.synchronize(self._stream.device)
        with torch.cuda.stream(self._stream):
            result, has_host_work = _watched(work, sample) if self._passes == _WATCHED else (work(sample), False)
        torch.cuda.synchronize(self._stream.device)
        self._may_record = not has_host_work
        return result

    def _record(self, work: Work, sample: Sample) -> tuple[torch.cuda.CUDAGraph, Sample, Tensor, list[Tensor | None]]:
        own = Sample(tuple(x.clone() for x in sample.inputs), None if sample.labels is None else sample.labels.clone())
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=self._stream):
            result = work(own)
        return graph, own, result, [parameter.grad for parameter in self._parameters]

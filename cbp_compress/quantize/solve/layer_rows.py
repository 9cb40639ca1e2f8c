"""A layer's regression problem: rows x of the quantized network's inputs, and the outputs y that they should give."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Site
from cbp_compress.graph.walk import Walks

_ROWS_A_WEIGHT = 10, 30  # the fewest and the most, for each weight of an output
_INPUTS_A_ROW = 64  # between those, one more for so many inputs of the fit
_DEPTHWISE_ROWS_A_WEIGHT, _DEPTHWISE_DEPTH = 60, 100  # such layers are cheap, and have few weights to share an error
_CHEAP_ROWS, _CHEAP_VALUES = 30_000, 10**7  # a thin layer may as well have this many
_ROWS_AT_ONCE = 4096
_MOST_VALUES = 1 << 28  # a gigabyte in float32
POSITIONS_A_ROW = 2  # an input's positions are much alike, so only some are taken


def row_count(depth: int, outputs: int, groups: int, fit_size: int = 0) -> int:
    each = min(_ROWS_A_WEIGHT[1], max(_ROWS_A_WEIGHT[0], fit_size // _INPUTS_A_ROW))
    if groups == 1:
        wanted = max(each * depth, min(_CHEAP_ROWS, _CHEAP_VALUES // depth))
    else:
        wanted = depth * (_DEPTHWISE_ROWS_A_WEIGHT if depth < _DEPTHWISE_DEPTH else each)
    return max(1, min(wanted, _MOST_VALUES // max(groups * depth, outputs)))


def has_rows_enough(site: Site, batches: int) -> bool:
    return batches * site.positions >= _ROWS_A_WEIGHT[0] * site.depth


@dataclass
class Rows:
    x: Tensor  # groups × rows × depth
    y: Tensor  # groups × rows × outputs
    shortcut_error: Tensor | None  # what y would need on top, for the sum after the layer to be right

    def __len__(self) -> int:
        return self.x.shape[1]

    def x_sum(self) -> Tensor:
        return torch.stack([part.sum(1, keepdim=True, dtype=self.y.dtype) for part in self._parts()]).sum(0)

    def centre(self, x_mean: Tensor, y_mean: Tensor, dtype: torch.dtype) -> None:
        """Only then does x go to `dtype`, or a large mean would take up its digits."""
        for part in self._parts():
            part.sub_(x_mean)
        self.x, self.y = self.x.to(dtype), self.y.sub_(y_mean)

    def _parts(self) -> tuple[Tensor, ...]:
        """All at once, torch would make a float32 copy."""
        return tuple(self.x.split(_ROWS_AT_ONCE, 1))

    def outputs(self, w: Tensor) -> Tensor:
        return self.x @ w.mT.to(self.x.dtype)


def gather_rows(site: Site, walks: Walks, count: int, pretrained: Tensor, alone: bool) -> Rows:
    """About `count` rows. The walks have stopped before the layer, and `pretrained` is groups × depth × outputs. A
    layer that is fitted `alone` gets the float network's inputs."""
    teacher, student, source = walks.teacher, walks.teacher if alone else walks.student, site.node.args[0]
    geometry = Geometry.of(site.node, student.fixed[site.node.args[1]])
    chosen = geometry.choose(student.read(source), count)
    counts, (groups, depth, outputs) = [len(rows) for rows in chosen], pretrained.shape
    dtype = pretrained.dtype if student.read(source)[0].dtype == pretrained.dtype else torch.float32
    x = pretrained.new_empty(groups, sum(counts), depth, dtype=dtype)
    y = pretrained.new_empty(groups, sum(counts), outputs, dtype=torch.float32)
    parts = zip(student.read(source), teacher.read(source), chosen, x.split(counts, 1), y.split(counts, 1), strict=True)
    for own, true, rows, x_part, y_part in parts:
        true_rows = geometry.inputs(true, rows)
        x_part.copy_(true_rows if alone else geometry.inputs(own, rows))
        y_part.copy_(true_rows.to(pretrained) @ pretrained)
    if alone or site.shortcut is None:
        return Rows(x, y, None)
    shortcuts = zip(teacher.read(site.shortcut), student.read(site.shortcut), chosen, strict=True)
    error = torch.cat([geometry.outputs(true, rows) - geometry.outputs(own, rows) for true, own, rows in shortcuts], 1)
    gain = site.gain(student.fixed).view(groups, 1, -1)
    return Rows(x, y, (error / gain).nan_to_num_(0, 0, 0).to(y.device))

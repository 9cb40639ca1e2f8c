"""The operators that turn a packed weight into what its layer reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from onnx import TensorProto

from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.to_onnx.builder import BYTE_PRODUCTS, MASKS, MICROSOFT, SHIFTS, Builder
from cbp_compress.packing.to_onnx.forms import NIBBLE_BLOCKS, NIBBLE_ZERO, Form
from cbp_compress.packing.unpacking.gaps import CODES, SCALES, VALUES, Gap, Layout

_MOST_PADDING = 1.07
_A_SLAB = 1 << 20  # weights that are float32 at once: a larger layer is computed in slabs of its outputs


def _rounded_up(count: int, unit: int) -> int:
    return count + -count % unit


@dataclass
class Weight:
    graph: Builder
    name: str
    form: Form

    @property
    def tensor(self) -> PackedTensor:
        return self.graph.tensors[self.name]

    def _field_bits(self, count: int) -> int:
        """For so many values. No field crosses a byte."""
        return next(bits for bits in (1, 2, 4, 8) if count <= 1 << bits) if self.graph.opset >= SHIFTS else 8

    @cached_property
    def _whole(self) -> tuple[list[int], int]:
        return (self.tensor.whole_levels() if self.tensor.levels else None) or ([], 1)

    @cached_property
    def _block(self) -> int:
        depth = self.tensor.shape[1]
        if self.form is Form.HALF_BYTES:
            return next(size for size in NIBBLE_BLOCKS if not 2 * depth % size)
        return next(
            (size for size in NIBBLE_BLOCKS if _rounded_up(depth, size) <= _MOST_PADDING * depth), NIBBLE_BLOCKS[-1]
        )

    @cached_property
    def _even_steps(self) -> tuple[int, int]:
        """The least whole level or 0, and a step by which all of them are whole numbers of steps above it."""
        least = min(0, *self._whole[0])
        step = math.gcd(*(x - least for x in self._whole[0]))
        can_multiply = self.graph.opset >= BYTE_PRODUCTS or not least % step
        return least, step if max(self._whole[0]) - least < 16 * step and can_multiply else 1

    @cached_property
    def slab_count(self) -> int:
        rows, wanted = self.tensor.shape[0], -(-self.tensor.count // _A_SLAB)
        divisors = (n for n in (*range(wanted, 4 * wanted), *range(wanted, 0, -1)) if rows % n == 0)
        return next(divisors) if self.form is Form.DEQUANTIZED and self.graph.opset >= SHIFTS else 1

    @cached_property
    def layout(self) -> Layout | None:
        """None for int8, which lies as it is."""
        if not (levels := self.tensor.levels):
            return None
        count, bits, fields = self.tensor.count, self._field_bits(len(levels)), list(range(len(levels)))
        rows = self.tensor.shape[0] if self.form in (Form.NIBBLES, Form.LOOKED_UP) else self.slab_count
        columns = count // rows
        if self.form is Form.NIBBLES:
            columns, fields = _rounded_up(columns, self._block), self._nibbles if bits == 4 else fields
        if self.form is Form.DEQUANTIZED:
            fields = [(x - self._even_steps[0]) // self._even_steps[1] for x in self._whole[0]]
            bits = self._field_bits(1 + max(fields))
        return Layout(bits, self.form is Form.DEQUANTIZED, rows, -(-columns * bits // 8), tuple(fields))

    @property
    def _nibbles(self) -> list[int]:
        return [x + NIBBLE_ZERO for x in self._whole[0]]

    def _data(self) -> str:
        if self.form is Form.HALF_BYTES:  # each int8 value plus 128
            shape = [self.tensor.shape[0], 2 * self.tensor.shape[1] // self._block, self._block // 2]
            stored = self.graph.gap(f"{self.name}#data", Gap(VALUES, self.name), np.uint8, shape)
            return self.graph.prepare("BitwiseXor", stored, self.graph.constant(128, np.uint8))
        if not (layout := self.layout):
            return self.graph.gap(f"{self.name}#data", Gap(VALUES, self.name), np.int8, self.tensor.shape)
        shape = [layout.rows, layout.width, 1]
        if self.form is Form.NIBBLES:
            shape[1:] = layout.width // (a_block := self._block * layout.bits // 8), a_block
        if layout.planar:
            shape = list(self.tensor.shape) if layout.bits == 8 else shape[:2]
        return self.graph.gap(f"{self.name}#data", Gap(CODES, self.name, layout), np.uint8, shape)

    def _scales(self, factor: float = 1, axes: int = 1) -> str:
        """Float32, with so many axes."""
        graph, tensor = self.graph, self.tensor
        count, rank = tensor.scales().size, len(tensor.shape) if self.form is not Form.DEQUANTIZED else 1
        scales = graph.gap(f"{self.name}#scale", Gap(SCALES, self.name), tensor.scale_type, [count, *[1] * (rank - 1)])
        if tensor.scale_type != "float32":
            scales = graph.prepare("Cast", scales, to=TensorProto.FLOAT)
        if axes != rank:
            scales = graph.prepare("Reshape", scales, graph.constant([-1, *[1] * (axes - 1)]))
        return scales if factor == 1 else graph.prepare("Mul", scales, graph.constant(factor, np.float32))

    def _for_each_row(self, scales: str, *more: int) -> str:
        repeats = [self.tensor.shape[0] // self.tensor.scales().size, *more]
        return self.graph.prepare("Tile", scales, self.graph.constant(repeats)) if max(repeats) > 1 else scales

    def _shifted_out(self, add: Callable[..., str], data: str, bits: int, axes: int) -> str:
        """Each field in a byte of its own. A byte's fields lie along the first of the last so many axes."""
        graph, shifts = self.graph, np.arange(0, 8, bits).reshape(-1, *[1] * (axes - 1))
        shifted = add("BitShift", data, graph.constant(shifts, np.uint8), direction="RIGHT")
        op, mask = ("BitwiseAnd", 2**bits - 1) if graph.opset >= MASKS else ("Mod", 2**bits)
        return add(op, shifted, graph.constant(mask, np.uint8))

    def _levels(self, add: Callable[..., str], data: str) -> str:
        """Of some rows of the data, as a matrix with a row for each."""
        graph, layout = self.graph, self.layout
        if self.form is Form.HALF_BYTES:
            rows = add("Cast", add("Reshape", data, graph.constant([-1, self.tensor.shape[1]])), to=TensorProto.FLOAT)
            return add("Sub", rows, graph.constant(128, np.float32))
        if not layout:
            return add("Cast", data, to=TensorProto.FLOAT)
        if self.form is Form.NIBBLES:
            data = add("Reshape", data, graph.constant([-1, layout.width, 1]))
        fields = self._shifted_out(add, data, layout.bits, 1) if layout.bits < 8 else data
        held, columns = layout.width * 8 // layout.bits, self.tensor.count // layout.rows
        if held > columns:
            bounds = map(graph.constant, ([0], [columns], [1]))
            fields = add("Slice", add("Reshape", fields, graph.constant([-1, held])), *bounds)
        fields = add("Reshape", fields, graph.constant([-1, *self.tensor.shape[1:]]))
        levels = np.zeros(1 + max(layout.fields))
        levels[list(layout.fields)] = self.tensor.levels
        return add("Gather", graph.constant(levels, np.float32), add("Cast", fields, to=TensorProto.INT32))

    def slab_of(self, value: str, number: int, size: int = 0) -> str:
        """Along the first axis, which has the outputs unless it has the `size` for each slab."""
        size = size or self.tensor.shape[0] // self.slab_count
        bounds = map(self.graph.constant, ([number * size], [(number + 1) * size]))
        return self.graph.prepare("Slice", value, *bounds) if self.slab_count > 1 else value

    def _multiplied_out(self, data: str, bits: int) -> str:
        """Each field in a byte of its own. onnxruntime's BitShift and BitwiseAnd take seven times as long as this.

        A product moves the field to the top of its byte, and the bits above it drop out. A rounded quotient then takes
        away those below it.
        """
        graph, below = self.graph, 2 ** (8 - bits)
        factors = graph.unfolded([[below >> shift] for shift in range(0, 8, bits)])
        data = graph.prepare("Mul", data, graph.prepare("Cast", factors, to=TensorProto.UINT8))
        terms = [(1, 0), ((below - 1) / 2, 1), (below, 0)]  # the scale and the zero of each summand, and of their sum
        own, half, result = (
            (graph.constant(scale, np.float32), graph.constant(zero, np.uint8)) for scale, zero in terms
        )
        return graph.prepare("QLinearAdd", data, *own, graph.constant(0, np.uint8), *half, *result, domain=MICROSOFT)

    def _fields(self, data: str, layout: Layout) -> str:
        """In an old opset this is folded at load, so a weight then takes a byte in memory."""
        graph, count = self.graph, self.tensor.count // self.slab_count
        if graph.opset >= BYTE_PRODUCTS:
            data = self._multiplied_out(data, layout.bits)
        else:
            data = self._shifted_out(graph.prepare, data, layout.bits, 2)
        if layout.width * 8 // layout.bits > count:
            bounds = map(graph.constant, ([0], [count]))
            data = graph.prepare("Slice", graph.prepare("Reshape", data, graph.constant([-1])), *bounds)
        return data

    def slab(self, number: int, gain: str | None = None, output: str = "") -> str:
        """In float32, of the form DEQUANTIZED. `gain` multiplies each of the whole weight's rows."""
        graph, layout, zero, factor = self.graph, self.layout, [], 1.0
        is_narrow = layout is not None and layout.bits < 8
        data = self.slab_of(self._data(), number, is_narrow)
        if layout:
            data, (least, step) = self._fields(data, layout) if is_narrow else data, self._even_steps
            if least % step:  # 0 lies between two levels
                data, step = graph.prepare("Mul", data, graph.constant(step, np.uint8)), 1
            if is_narrow:  # last, since a product is slow on a shape that ends in ones
                data = graph.prepare("Reshape", data, graph.constant([-1, *self.tensor.shape[1:]]))
            rows = graph.constant([self.tensor.shape[0] // self.slab_count])
            zero = [graph.prepare("Tile", graph.constant([-least // step], np.uint8), rows)]
            factor = step / self._whole[1]
        scales = self._for_each_row(self._scales(factor))
        scales = self.slab_of(graph.prepare("Mul", scales, gain) if gain else scales, number)
        if not is_narrow or graph.opset < BYTE_PRODUCTS:  # or onnxruntime may fuse it with a product, in 8 bits
            scales = graph.prepare("Mul", scales, graph.unfolded(1))
        return graph.dequantize(data, scales, *zero, axis=0, output=output)

    def in_slabs(self, layer: Callable[[int, str], str], axis: int, output: str) -> str:
        """`layer` takes a slab's number, and the name for its outputs if they need one."""
        if self.slab_count == 1:
            return layer(0, output)
        return self.graph.compute("Concat", *(layer(n, "") for n in range(self.slab_count)), output=output, axis=axis)

    def dense(self, output: str = "") -> str:
        """The whole weight in float32."""
        if self.form is Form.DEQUANTIZED and self.slab_count == 1:
            return self.slab(0, output=output)
        if self.form is Form.DEQUANTIZED:
            slabs = map(self.slab, range(self.slab_count))
            return self.graph.prepare("Concat", *slabs, output=output, axis=0)
        graph, data = self.graph, self._data()
        if self.form is not Form.EXPANDED:
            data = graph.dequantize(data, graph.constant(1, np.float32))
            data = graph.prepare("Cast", data, to=TensorProto.UINT8) if self.layout else data
        scales = self._scales(axes=len(self.tensor.shape))
        return graph.prepare("Mul", self._levels(graph.prepare, data), scales, output=output)

    def look_up(self, ids: str, output: str) -> None:
        graph, add = self.graph, self.graph.compute
        flat = add("Reshape", ids, graph.constant([-1]))
        scales = add("Gather", self._for_each_row(self._scales(axes=2), 1), flat)
        rows = add("Mul", self._levels(add, add("Gather", self._data(), flat)), scales)
        shape = add("Concat", add("Shape", ids), graph.constant(self.tensor.shape[1:]), axis=0)
        add("Reshape", rows, shape, output=output)

    def _multiply_by_halves(self, x: str, output: str) -> str:
        """A byte holds v + 128 as its low half l and its high half h, from each of which MatMulNBits takes 8:

        v x = (l - 8) x + (h - 8) 16 x + 8 x
        """
        graph, (rows, depth), last = self.graph, self.tensor.shape, self.graph.constant([-1])
        pairs = graph.shared("Mul", graph.shared("Unsqueeze", x, last), graph.constant([1, 16], np.float32))
        pairs = graph.shared("Reshape", pairs, graph.shared("Concat", graph.shared("Shape", x, end=-1), last, axis=0))
        scales = self._for_each_row(self._scales(axes=2), 2 * depth // self._block)
        sizes: dict[str, Any] = {"K": 2 * depth, "N": rows, "bits": 4, "block_size": self._block}
        product = graph.compute("MatMulNBits", pairs, self._data(), scales, domain=MICROSOFT, **sizes)
        rest = graph.compute("Mul", graph.shared("ReduceSum", x, last), self._scales(NIBBLE_ZERO))
        return graph.compute("Add", product, rest, output=output)

    def multiply(self, x: str, output: str = "") -> str:
        """x Wᵀ."""
        if self.form is Form.HALF_BYTES:
            return self._multiply_by_halves(x, output)
        graph, (rows, depth), layout = self.graph, self.tensor.shape, self.layout
        if self.form is not Form.NIBBLES or not layout:

            def product(number: int, name: str) -> str:
                weight = self.slab(number) if self.form is Form.DEQUANTIZED else self.dense()
                return graph.compute("FusedMatMul", x, weight, output=name, domain=MICROSOFT, transB=1)

            return self.in_slabs(product, -1, output)
        data, blocks = self._data(), -(-depth // self._block)
        if layout.bits < 4:  # the file keeps the narrow codes, and they are widened once, at load
            codes = np.arange(256)[:, None] >> np.arange(0, 8, layout.bits) & 2**layout.bits - 1
            nibbles = np.take(self._nibbles, codes, mode="clip")
            wider = graph.constant(nibbles[:, ::2] | nibbles[:, 1::2] << 4, np.uint8)
            data = graph.prepare("Gather", wider, graph.prepare("Cast", data, to=TensorProto.INT32))
            data = graph.prepare("Reshape", data, graph.constant([rows, blocks, -1]))
        scales = self._for_each_row(self._scales(1 / self._whole[1], 2), blocks)
        sizes = {"K": depth, "N": rows, "bits": 4, "block_size": self._block}
        return graph.compute("MatMulNBits", x, data, scales, output=output, domain=MICROSOFT, **sizes)

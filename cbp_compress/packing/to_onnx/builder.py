"""An ONNX graph in the making. The model's tensors are gaps in it, which are filled last."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike, NDArray
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.packing.packed_model import OPSET, PackedTensor
from cbp_compress.packing.protos import opset_of
from cbp_compress.packing.unpacking.gaps import Gap

MICROSOFT = "com.microsoft"  # the domain of onnxruntime's own operators
# The first opsets with BitShift, DequantizeLinear with a scale for each row, Mul of bytes, and BitwiseAnd.
SHIFTS, SCALES_BY_ROW, BYTE_PRODUCTS, MASKS = 11, 13, 14, 18


class Builder:
    def __init__(self, tensors: Mapping[str, PackedTensor], own: onnx.ModelProto | None = None) -> None:
        """`own` is a skeleton, whose nodes and opset are kept."""
        self.tensors, self.opset = tensors, opset_of(own).version if own else OPSET
        self.kept = {tuple(node.output): node for node in own.graph.node} if own else {}
        # onnxruntime runs the earlier of a node's sources last. So each weight is unpacked only when it is needed.
        self.of_weights: list[onnx.NodeProto] = []
        self.of_activations: list[onnx.NodeProto] = []
        self.initializers: list[TensorProto] = []
        self.gaps: dict[str, Gap] = {}
        self._constants: dict[tuple[str, tuple[int, ...], bytes], str] = {}
        self._numbers = count()
        self._made: dict[tuple[object, ...], str] = {}

    def initializer(self, name: str, values: NDArray[Any]) -> str:
        self.initializers.append(numpy_helper.from_array(values, name))
        return name

    def gap(self, name: str, gap: Gap, dtype: DTypeLike, shape: Sequence[int]) -> str:
        if name not in self.gaps:
            kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
            self.initializers.append(TensorProto(name=name, data_type=kind, dims=shape))
            self.gaps[name] = gap
        return name

    def constant(self, values: Any, dtype: DTypeLike = np.int64) -> str:
        array = np.array(values, dtype)
        if (key := (array.dtype.name, array.shape, array.tobytes())) not in self._constants:
            self._constants[key] = self.initializer(f"#k{len(self._constants)}", array)
        return self._constants[key]

    def _add(self, nodes: list[onnx.NodeProto], op: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        output = output or f"#u{next(self._numbers)}"
        nodes.append(helper.make_node(op, inputs, [output], **attributes))
        return output

    def _once(self, nodes: list[onnx.NodeProto], op: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        if (key := (op, inputs, output, *attributes.items())) not in self._made:
            self._made[key] = self._add(nodes, op, inputs, output, **attributes)
        return self._made[key]

    def prepare(self, op: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        """A node that reads no activation. It is made only once."""
        return self._once(self.of_weights, op, inputs, output, **attributes)

    def shared(self, op: str, *inputs: str, **attributes: Any) -> str:
        """The same for one that does, and that several layers may need."""
        return self._once(self.of_activations, op, inputs, "", **attributes)

    def compute(self, op: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        return self._add(self.of_activations, op, inputs, output, **attributes)

    def dequantize(self, *inputs: str, **attributes: Any) -> str:
        domain = {"domain": MICROSOFT} if self.opset < SCALES_BY_ROW else {}
        return self.prepare("DequantizeLinear", *inputs, **attributes, **domain)

    def unfolded(self, numbers: Any) -> str:
        """Bytes as floats. onnxruntime folds no DequantizeLinear at load, nor anything that reads one."""
        return self.dequantize(self.constant(numbers, np.uint8), self.constant(1, np.float32))

"""Random convolutional networks with norms, linear layers and GELU, which the C runtime runs as transformers."""

import numpy as np
from random_graphs import RandomGraph

from cbp_compress.packing.packed_model import PackedTensor

TO_LAST, TO_SECOND = (0, 2, 3, 1), (0, 3, 1, 2)


class NormedGraph(RandomGraph):
    def __init__(self, seed):
        self.rng, self.nodes, self.tensors = np.random.default_rng(seed), [], {}
        self.input_shape = self.shape = (self.pick(1, 12), self.pick(1, 36), self.pick(1, 18))
        self.value, self.outputs, self.tight = "input", [], seed % 3 == 0
        usual = [self.conv, self.depthwise, self.residual, self.pool, self.window, self.branches, self.curve]
        layers = [*usual, self.excite, self.shuffle, self.grouped, self.response_norm, self.broadcast, self.reduced]
        # The seed names one of them, so that a few seeds reach them all.
        chosen = [layers[seed % len(layers)], *self.rng.choice(layers, self.pick(0, 2))]
        chosen.insert(self.pick(0, 1), [self.norm, self.block, self.gelu_layer][seed % 3])
        for layer in chosen:
            layer()
            self.outputs += [self.value] * (self.pick(0, 4) == 0)
        if self.pick(0, 2) == 0:
            self.head()

    def number(self, value):
        return self.store(np.float32(value))

    def gelu(self):
        x = self.value
        self.add("Div", self.number(2**0.5))
        self.add("Erf")
        self.add("Add", self.number(1))
        self.add("Mul", self.number(0.5))
        self.add("Mul", x)

    def gelu_layer(self):
        self.conv()
        self.gelu()

    def linear(self, inputs, outputs):
        x, self.value = self.value, self.store(PackedTensor.int8(self.floats(outputs, inputs)))
        self.add("Transpose", perm=(1, 0))
        weight, self.value = self.value, x
        self.add("MatMul", weight)
        self.add("Add", self.store(self.floats(outputs)))

    def norm(self, hidden=0):
        channels = self.shape[0]
        self.add("Transpose", perm=TO_LAST)
        self.add(
            "LayerNormalization", self.store(self.floats(channels)), self.store(self.floats(channels)), epsilon=0.1
        )
        if hidden:
            self.linear(channels, hidden)
            self.gelu()
            self.linear(hidden, channels)
        self.add("Transpose", perm=TO_SECOND)

    def block(self):
        shortcut, channels = self.value, self.shape[0]
        self.add("Conv", self.weight(channels, 1, 7, 7), group=channels, pads=(3,) * 4)
        self.norm(hidden=self.pick(1, 40))
        self.add("Mul", self.store(self.floats(channels, 1, 1)))
        self.add("Add", shortcut)

    def grouped(self):
        """Groups that fill whole vectors, and ones that share them."""
        groups, inputs, outputs = self.pick(2, 3), self.pick(1, 5), self.rng.choice([2, 16, 21]).item()
        self.same_size(groups * inputs)
        bias = self.store(self.floats(groups * outputs))
        self.add("Conv", self.weight(groups * outputs, inputs, 3, 3), bias, group=groups, pads=(1,) * 4)
        self.shape = (groups * outputs, *self.shape[1:])

    def response_norm(self):
        """As in ConvNeXt V2."""
        x = self.value
        self.add("ReduceL2", self.store(np.int64([2, 3])))
        lengths = self.value
        self.add("ReduceMean", self.store(np.int64([1])))
        self.add("Add", self.number(1e-3))
        mean, self.value = self.value, lengths
        self.add("Div", mean)
        self.add("Mul", x)

    def broadcast(self):
        """Operands of each rank, which must turn with the channels."""
        for rank in range(1, 5):
            sizes = [size if self.pick(0, 2) else 1 for size in (1, *self.shape)][-rank:]
            self.add(["Sub", "Mul", "Max", "Min"][self.pick(0, 3)], self.store(self.floats(*sizes)))

    def reduced(self):
        """Over the channels and over the pixels, which have a form with the channels last, and over what has none."""
        x = self.value
        for axes in ([1], [-1, -2], [1, 2], [3]):
            op = ["ReduceSum", "ReduceMean", "ReduceMax", "ReduceL2"][self.pick(0, 3)]
            self.add(op, self.store(np.int64(axes)), keepdims=self.pick(0, 1))
            self.outputs.append(self.value)
            self.value = x

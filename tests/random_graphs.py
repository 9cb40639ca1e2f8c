from dataclasses import replace

import numpy as np

from cbp_compress import PackedModel
from cbp_compress.method.schemes import NAMED
from cbp_compress.packing.packed_model import Metadata, Node, PackedTensor, Range


class RandomGraph:
    """Odd shapes, strides, padding, dilation and groups, with every kind of weight."""

    def __init__(self, seed):
        self.rng, self.nodes, self.tensors = np.random.default_rng(seed), [], {}
        self.input_shape = self.shape = (self.pick(1, 12), self.pick(1, 24), self.pick(1, 24))
        self.value, self.outputs, self.tight = "input", [], seed % 3 == 0
        layers = [self.conv, self.conv, self.conv, self.depthwise, self.residual, self.pool, self.window, self.branches]
        mobile = [self.curve, self.excite, self.shuffle, self.resize, self.transposed, self.softmax]
        for _ in range(self.pick(1, 4)):
            self.rng.choice(layers + mobile)()
            self.outputs += [self.value] * (self.pick(0, 9) == 0)
        if self.rng.random() < 0.4:
            self.head()

    def pick(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def store(self, tensor):
        name = f"t{len(self.tensors)}"
        self.tensors[name] = tensor if isinstance(tensor, PackedTensor) else PackedTensor.plain(np.asarray(tensor))
        return name

    def floats(self, *shape):
        return self.rng.standard_normal(shape, np.float32)

    def weight(self, *shape):
        kind = self.pick(-1, 8)
        if kind < 2:
            values = self.floats(*shape)
            return self.store(PackedTensor.int8(values) if kind == 1 else values.astype(["f4", "f2"][kind]))
        # The named schemes have tables of their own.
        named = NAMED[self.rng.choice(["binary", "ternary", *NAMED]).item()]
        levels = named if self.pick(0, 2) else tuple(sorted(self.floats(kind + 8 * self.pick(0, 1))))
        codes = self.rng.integers(len(levels), size=shape, dtype=np.uint8)
        tensor = PackedTensor.from_codes(codes, levels, self.floats(shape[0] if kind % 2 else 1), dense=self.tight)
        halves = {"scale": tensor.scales().astype("<f2").tobytes(), "scale_type": "float16"}  # as up to version 3
        return self.store(replace(tensor, **halves) if self.tight else tensor)

    def add(self, op, *inputs, **attributes):
        self.nodes.append(Node(op, (self.value, *inputs), (f"#{len(self.nodes)}",), attributes))
        self.value = self.nodes[-1].outputs[0]

    def conv(self):
        channels, *sides = self.shape
        groups = self.rng.choice([1, 1, *(g for g in range(1, channels + 1) if channels % g == 0)]).item()
        kernel, strides, dilations = ((self.pick(1, most), self.pick(1, most)) for most in (4, 3, 2))
        pads, reach = (
            [self.pick(0, 3) for _ in range(4)],
            [(k - 1) * d + 1 for k, d in zip(kernel, dilations, strict=True)],
        )
        pads[2:] = [max(pads[i + 2], reach[i] - sides[i] - pads[i]) for i in (0, 1)]
        outputs = groups * self.pick(1, 1 + 20 // groups)
        weight = self.weight(outputs, channels // groups, *kernel)
        bias = [self.store(self.floats(outputs))] * self.pick(0, 1)
        self.add("Conv", weight, *bias, group=groups, strides=strides, dilations=dilations, pads=tuple(pads))
        self.shape = (outputs, *((sides[i] + pads[i] + pads[i + 2] - reach[i]) // strides[i] + 1 for i in (0, 1)))
        self.tail()

    def tail(self):
        for kind in self.rng.integers(4, size=self.pick(0, 3)):
            if kind < 2:
                self.add(["Mul", "Add"][kind], self.store(self.floats(self.shape[0], 1, 1)))
            else:
                self.add("Relu") if kind == 2 else self.add(
                    "Clip", self.store(np.float32(-3)), self.store(np.float32(6))
                )

    def same_size(self, outputs):
        side = self.pick(0, 1)
        self.add("Conv", self.weight(outputs, self.shape[0], 2 * side + 1, 2 * side + 1), pads=(side,) * 4)

    def residual(self):
        shortcut = self.value
        for _ in range(self.pick(1, 2)):
            self.same_size(self.shape[0])
            self.tail()
        self.add("Add", shortcut)
        self.tail()

    def branches(self):
        other, outputs = self.value, self.pick(1, 70)
        self.same_size(outputs)
        self.add("Concat", other, axis=1)
        self.shape = (self.shape[0] + outputs, *self.shape[1:])

    def pool(self):
        kernel = tuple(self.pick(1, min(3, side)) for side in self.shape[1:])
        pads, strides, ceil = (
            tuple(self.pick(0, k // 2) for k in kernel),
            (self.pick(1, 2), self.pick(1, 2)),
            self.pick(0, 1),
        )
        ceil *= min(kernel) == 3
        kind = (
            {"op": "MaxPool"} if self.pick(0, 1) else {"op": "AveragePool", "count_include_pad": self.pick(0, 1 - ceil)}
        )
        self.add(**kind, kernel_shape=kernel, pads=pads * 2, strides=strides, ceil_mode=ceil)
        sizes = zip(self.shape[1:], kernel, pads, strides, strict=True)
        self.shape = (self.shape[0], *((n + 2 * p - k + ceil * (s - 1)) // s + 1 for n, k, p, s in sizes))
        self.tail()

    def window(self):
        starts, steps = [self.pick(0, side - 1) // 2 for side in self.shape], [self.pick(1, 3) for _ in range(3)]
        self.add("Slice", *(self.store(np.int64(each)) for each in (starts, [2**62] * 3, [1, 2, -1], steps)))
        pads = np.int64([0, *self.rng.integers(3, size=3), 0, *self.rng.integers(3, size=3)])
        self.add("Pad", self.store(pads.copy()))
        kept = [len(range(*each)) for each in zip(starts, self.shape, steps, strict=True)]
        self.shape = tuple((kept + pads[1:4] + pads[5:]).tolist())
        if steps[0] > 1:
            pads[[1, 5]] = 0
            self.add("Pad", self.store(pads.copy()))
            self.shape = tuple((self.shape + pads[1:4] + pads[5:]).tolist())
            self.conv()

    def depthwise(self):
        channels, side, stride = self.pick(2, 40), self.pick(1, 2), self.pick(1, 2)
        self.same_size(channels)
        weight = self.weight(channels, 1, 2 * side + 1, 2 * side + 1)
        self.add("Conv", weight, group=channels, pads=(side,) * 4, strides=(stride,) * 2)
        self.shape = (channels, *((n - 1) // stride + 1 for n in self.shape[1:]))
        self.tail()

    def curve(self):
        x, kind = self.value, self.rng.choice(["Sigmoid", "HardSigmoid", "HardSwish", "LeakyRelu", "PRelu"]).item()
        self.add(kind, *[self.store(self.floats(self.shape[0], 1, 1))] * (kind == "PRelu"))
        if "Sigmoid" in kind and self.pick(0, 1):
            self.add("Mul", x)

    def excite(self):
        x = self.value
        if self.pick(0, 2):
            self.add("ReduceMean", self.store(np.int64([2, 3])))
        self.add("Conv", self.weight(self.shape[0], self.shape[0], 1, 1))
        self.add("Sigmoid")
        self.add("Mul", x)

    def shuffle(self):
        self.same_size(6)
        halves = ("#a" + self.value, "#b" + self.value)
        self.nodes.append(Node("Split", (self.value,), halves, {"axis": 1, "num_outputs": 2}))
        self.value, self.shape = halves[1], (6, *self.shape[1:])
        self.add("Concat", halves[0], axis=1)
        self.add("Reshape", self.store(np.int64([-1, 2, 3, *self.shape[1:]])))
        self.add("Transpose", perm=(0, 2, 1, 3, 4))
        self.add("Reshape", self.store(np.int64([-1, *self.shape])))

    def resize(self):
        forms = [("nearest", "asymmetric"), ("linear", "half_pixel"), ("linear", "align_corners")]
        (mode, corners), scales = forms[self.pick(0, 2)], [1, 1, self.pick(1, 3), 2]
        how = {"mode": mode, "coordinate_transformation_mode": corners, "nearest_mode": "floor"}
        self.add("Resize", "", self.store(np.float32(scales)), **how)
        self.shape = (self.shape[0], self.shape[1] * scales[2], self.shape[2] * 2)

    def transposed(self):
        kernel, stride, outputs = self.pick(2, 4), self.pick(1, 2), self.pick(1, 9)
        pad, more = self.pick(0, kernel > 2), self.pick(0, stride - 1)
        how = {"strides": (stride,) * 2, "pads": (pad,) * 4, "output_padding": (more,) * 2}
        self.add(
            "ConvTranspose",
            self.weight(self.shape[0], outputs, kernel, kernel),
            self.store(self.floats(outputs)),
            **how,
        )
        self.shape = (outputs, *((n - 1) * stride + kernel - 2 * pad + more for n in self.shape[1:]))

    def softmax(self):
        self.add("HardSigmoid")  # 8 bits could not tell the largest of a wide range
        self.add("Mul", self.store(np.float32(4)))
        self.add(["Softmax", "LogSoftmax"][self.pick(0, 1)], axis=1)

    def head(self):
        if self.pick(0, 1):
            self.add("ReduceMean", self.store(np.int64([-1, -2])))
            self.shape = (self.shape[0], 1, 1)
            self.same_size(self.shape[0])
        count, outputs = int(np.prod(self.shape)), self.pick(1, 20)
        self.add("Reshape", self.store(np.int64([-1, count])))
        self.add("Gemm", self.weight(outputs, count), self.store(self.floats(outputs)), transB=1)

    def model(self):
        return PackedModel(
            self.input_shape,
            tuple(dict.fromkeys([*self.outputs, self.value])),
            tuple(self.nodes),
            self.tensors,
            Metadata(),
        )


class WideGraph(RandomGraph):
    """A layer that is large enough for the kernels with tables of signs, and with Winograd's transform."""

    def __init__(self, seed):
        self.rng, self.nodes, self.tensors = np.random.default_rng(seed), [], {}
        self.value, self.outputs, self.tight = "input", [], False
        tiled = seed % 2
        kernel, stride, dilation = (3, 1, 1) if tiled else (1 + seed % 3, 1 + seed // 12, self.pick(1, 2))
        channels = 4 * (self.pick(8, 10) if tiled else 8 * self.pick(2, 4) * (4 - kernel) - self.pick(0, 1))
        sides = (self.pick(16, 36), self.pick(16, 25)) if tiled else (self.pick(5, 12), self.pick(5, 9))
        if seed in (17, 21):  # the fewest tiles that take the transform, as in a ResNet's third stage
            sides = (16, 16) if seed == 17 else (14, 18)
        outputs, pads = self.pick(32, 40) if tiled else self.pick(116, 128), [seed // 4 % 2] * 4
        if seed % 4 == 2:  # tables of five inputs pay from more outputs on, and take any number of channels
            channels, outputs = channels + seed // 4, outputs + 130
        levels = NAMED[["ternary", "binary", "shift2", "even16"][seed // 2 % 4] if tiled else "binary"]
        codes = self.rng.integers(len(levels), size=(outputs, channels, kernel, kernel), dtype=np.uint8)
        weight = self.store(PackedTensor.from_codes(codes, levels, self.floats(outputs)))
        self.add("Conv", weight, strides=(stride,) * 2, dilations=(dilation,) * 2, pads=tuple(pads))
        self.input_shape, self.shape = (channels, *sides), (outputs,)
        self.tail()


def worst_case(scheme, depth, outputs=2, side=1, pixels=(2, 8)):
    """Every input byte is 255, and each half of the outputs has all its weights at one end."""
    ends = np.repeat([0, 1], depth * outputs // 2).reshape(outputs, -1, side, side)
    if scheme == "int8":
        weight = PackedTensor.int8(np.float32(2 * ends - 1))
    else:
        weight = PackedTensor.from_codes(np.uint8(ends * (len(NAMED[scheme]) - 1)), NAMED[scheme], np.ones(1))
    nodes, ranges = (Node("Conv", ("input", "w"), ("#0",), {}),), (Range("input", 0, 1), Range("#0", -depth, depth))
    return PackedModel((ends.shape[1], *pixels), ("#0",), nodes, {"w": weight}, Metadata(), ranges=ranges)

"""Models with one weight that is too large to be expanded at load, for every use and every kind of levels."""

from itertools import product

import numpy as np

from cbp_compress.method.schemes import CODED, NAMED
from cbp_compress.packing.packed_model import SCALE, SHIFT, Metadata, Node, PackedModel, PackedTensor

LEVELS = [*NAMED.values(), *(x.levels for x in CODED[2:]), (-1, -0.31415, 0.2718), (0.25, 0.5, 1), (-1, -0.5, 0)]
USES = ("conv", "gemm", "matmul", "table", "tied", "transposed", "sliced")
CASES = list(product(USES, range(len(LEVELS))))


def packed_layer(use, number, rows=0, columns=75):
    """The model, and an input for it."""
    rng, levels, rows = np.random.default_rng(number), LEVELS[number], rows or 37 + number % 3  # 37 gives one slab
    shape = (rows, columns // 15, 3, 5) if use in ("conv", "transposed") else (rows, columns)
    codes, scales = (
        rng.integers(len(levels), size=shape, dtype=np.uint8),
        rng.standard_normal(rows if number % 5 else 1),
    )
    tensors = {"w": PackedTensor.from_codes(codes, levels, scales.astype("f4"), dense=number % 2 == 0)}

    def numbers(name, *sizes):
        tensors[name] = PackedTensor.plain(rng.standard_normal(sizes, np.float32))
        return name

    def chain(*steps):
        return [Node(op, tuple(inputs), (f"#{n}",), attributes) for n, (op, inputs, attributes) in enumerate(steps)]

    turned, looked_up = ("Transpose", ["w"], {"perm": (1, 0)}), ("Gather", ["w", "input"], {})
    x = rng.standard_normal((2, 3, columns), np.float32)
    if use == "conv":
        x, norm = x.reshape(2, -1, 5, 9), [numbers("norm" + part, rows, 1, 1) for part in (SCALE, SHIFT)]
        layer = ("Conv", ["input", "w", *[numbers("b", rows)] * (number % 2)], {})
        nodes = chain(layer, ("Mul", ["#0", norm[0]], {}), ("Add", ["#1", norm[1]], {}))
    elif use == "transposed":
        x, nodes = rng.standard_normal((2, rows, 2, 2), np.float32), chain(("ConvTranspose", ["input", "w"], {}))
    elif use == "gemm":
        x, nodes = x[:, 0], chain(("Gemm", ["input", "w", numbers("b", rows)], {"transB": 1}))
    elif use == "matmul":
        nodes = chain(turned, ("MatMul", ["input", "#0"], {}))
    elif use == "sliced":  # as attention's joint projection is
        halves = Node("Split", ("w",), ("#a", "#b"), {"num_outputs": 2})
        nodes = [halves, *chain(("Transpose", ["#a"], {}), ("MatMul", ["input", "#0"], {}))]
    else:
        x = rng.integers(-rows, rows, size=(2, 5))
        nodes = chain(looked_up, turned, ("MatMul", ["#0", "#1"], {})) if use == "tied" else chain(looked_up)
    model = PackedModel(x.shape[1:], nodes[-1].outputs, tuple(nodes), tensors, Metadata(layers=("w",)), x.dtype.name)
    return model, x

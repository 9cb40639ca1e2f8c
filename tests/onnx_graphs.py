"""Small ONNX files in the manner of several exporters."""

import numpy as np
import onnx
import onnxruntime
from onnx import numpy_helper, parser


def build(text, opset=13, dtype=np.float32, as_nodes=False, **weights):
    """`text` is a graph in ONNX's syntax, and `weights` gives the shapes of its random constants."""
    model = parser.parse_model(f'<ir_version: 9, opset_import: ["": {opset}]>\n{text}')
    rng = np.random.default_rng(0)
    for name, shape in weights.items():
        values = rng.uniform(0.5, 1.5, shape) if name.startswith("var") else rng.normal(0, 0.3, shape)
        tensor = numpy_helper.from_array(np.asarray(values, dtype), name)
        if as_nodes:
            model.graph.node.insert(0, onnx.helper.make_node("Constant", [], [name], value=tensor))
        else:
            model.graph.initializer.append(tensor)
    return model


def run(model, *inputs):
    session = onnxruntime.InferenceSession(model.SerializeToString() if hasattr(model, "graph") else str(model))
    return session.run(None, {value.name: x for value, x in zip(session.get_inputs(), inputs, strict=True)})


def paddle():
    """Opset 11, weights in Constant nodes, free sides, shapes in tensors, and a softmax at each position."""
    model = build(
        """g (float[n,3,h,w] x) => (float[n,t,5] p) <int64[1] zero = {0}, int64[1] one = {1}, int64[2] rest = {8,-1}> {
        a = Conv<pads=[1,1,1,1], strides=[2,2]>(x, w1)
        b = BatchNormalization(a, gamma, beta, mean, var)
        c = HardSigmoid(b)
        d = Mul(b, c)
        e = Conv<pads=[1,1,1,1]>(d, w2)
        f = Add(e, b2)
        g = Mul(gain, f)
        r = Relu(g)
        s = Shape(r)
        first = Slice(s, zero, one)
        shape = Concat<axis=0>(first, rest)
        flat = Reshape(r, shape)
        rows = Transpose<perm=[0,2,1]>(flat)
        y = MatMul(rows, w3)
        z = Add(y, b3)
        p = Softmax<axis=2>(z) }""",
        11,
        as_nodes=True,
        **dict.fromkeys(("gamma", "beta", "mean", "var"), (8,)),
        **{"w1": (8, 3, 3, 3), "w2": (8, 8, 3, 3), "b2": (1, 8, 1, 1), "gain": (1,), "w3": (8, 5), "b3": (5,)},
    )
    model.metadata_props.add(key="character", value="a\nb\n中")
    return model


def keras(kind="float", dtype=np.float32):
    """A batch of 1, channels last, padding that is uneven, and a label beside the probabilities."""
    return build(
        f"""g ({kind}[1,8,8,3] input) => (int64[1] label, {kind}[1,4] output) <int64[2] flat = {{1,128}}> {{
        a = Transpose<perm=[0,3,1,2]>(input)
        b = Conv<auto_pad="SAME_UPPER", strides=[2,2]>(a, w1, b1)
        c = Relu(b)
        d = Conv<pads=[0,0,1,1]>(c, w2)
        e = Sigmoid(d)
        f = Reshape(e, flat)
        y = Gemm(f, w3, b3)
        output = Softmax(y)
        label = ArgMax<axis=1, keepdims=0>(output) }}""",
        dtype=dtype,
        **{"w1": (8, 3, 3, 3), "b1": (8,), "w2": (8, 8, 2, 2), "w3": (128, 4), "b3": (4,)},
    )


def detector():
    """A batch of 1, bytes for input, and boxes that a branch and NMS choose."""
    return build(
        """g (uint8[1,3,8,8] images) => (float[k,4] boxes, int64[k,3] chosen)
        <int64[3] four = {1,-1,4}, int64[3] single = {1,1,-1}, int64[1] most = {5}, float[1] iou = {0.5},
         int64 two = {2}, int64[1] zero = {0}, int64[4] size = {1,8,8,8}, float scale = {255}> {
        x = Cast<to=1>(images)
        unit = Div(x, scale)
        a = Conv<strides=[2,2]>(unit, w1)
        b = LeakyRelu(a)
        up = Resize<mode="linear">(b, , , size)
        c = Conv<strides=[2,2]>(up, w2)
        d = Conv(c, w3)
        e = Conv(c, w4)
        all = Reshape(d, four)
        f = Reshape(e, single)
        scores = Sigmoid(f)
        chosen = NonMaxSuppression(all, scores, most, iou)
        places = Gather<axis=1>(chosen, two)
        own = Squeeze(all, zero)
        top = ReduceMax<keepdims=0>(scores)
        limit = Squeeze(iou)
        sure = Greater(top, limit)
        boxes = If(sure) <then_branch = t () => (float[k,4] u) { u = Gather(own, places) },
                          else_branch = o () => (float[k,4] v) { q = Gather(own, places)  v = Neg(q) }> }""",
        **{"w1": (8, 3, 2, 2), "w2": (8, 8, 2, 2), "w3": (4, 8, 1, 1), "w4": (1, 8, 1, 1)},
    )


def recurrent():
    """A table, a batch of 1 on the second axis, first states, and an output with its steps first."""
    return build(
        """g (int64[1,n] ids) => (float[n,1,3] y) <int64[3] wide = {0,1,8}, int64[1] one = {1}> {
        a = Gather(table, ids)
        b = Transpose<perm=[1,0,2]>(a)
        c = LSTM<direction="bidirectional", hidden_size=4>(b, w, r, bias, , h0, c0)
        d = Transpose<perm=[0,2,1,3]>(c)
        e = Reshape(d, wide)
        f = GRU<hidden_size=4, linear_before_reset=1, direction="reverse">(e, w2, r2, bias2)
        g = Squeeze(f, one)
        y = MatMul(g, w3) }""",
        **{"table": (20, 6), "w": (2, 16, 6), "r": (2, 16, 4), "bias": (2, 32), "h0": (2, 1, 4), "c0": (2, 1, 4)},
        **{"w2": (1, 12, 8), "r2": (1, 12, 4), "bias2": (1, 24), "w3": (4, 3)},
    )


def vision_transformer():
    """Opset 20, a batch of 1, and a class token."""
    return build(
        """g (float[1,4,6] x) => (float[1,5,6] y, float[1,6] pooled)
        <int64[2] rows = {5,6}, int64[3] back = {1,5,6}, int64 zero = {0}> {
        a = MatMul(x, w1)
        b = Concat<axis=1>(token, a)
        c = LayerNormalization(b, var)
        d = Reshape(c, rows)
        e = Gemm<transB=1, alpha=0.5>(d, w2, b2)
        f = Gelu(e)
        g = Reshape(f, back)
        y = MatMul(g, w1)
        pooled = Gather<axis=1>(y, zero) }""",
        20,
        **{"w1": (6, 6), "token": (1, 1, 6), "var": (6,), "w2": (6, 6), "b2": (6,)},
    )

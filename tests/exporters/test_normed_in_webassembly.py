"""Convolutions with norms in the web export."""

import numpy as np
import pytest
from helpers import needs
from normed_graphs import NormedGraph

from cbp_compress.exporters import Predictor, save_web
from cbp_compress.exporters.web.folder import run_in_node

pytestmark = pytest.mark.xdist_group("engine")  # with the text models' pages, which take the same cbp.wasm


@pytest.mark.parametrize("seed", [0, 1, 3, 9, 10])
def test_they_match_onnxruntime_in_float_and_are_near_it_in_8_bits(tmp_path, seed):
    pytest.importorskip("ziglang")
    needs("node")
    graph = NormedGraph(seed)
    graph.outputs = []
    save_web(graph.model(), tmp_path)
    inputs = graph.floats(2, *graph.input_shape)
    expected = Predictor(tmp_path / "model.cbp")(inputs).reshape(2, -1)
    floats, own = (run_in_node(tmp_path, inputs, activations)[0] for activations in ("float32", "int8"))
    np.testing.assert_allclose(floats, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
    assert np.linalg.norm(own - expected) < 0.05 * np.linalg.norm(expected)

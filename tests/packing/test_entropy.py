"""The entropy coder."""

import struct
from dataclasses import replace

import numpy as np
import pytest
from helpers import SAMPLES, resealed

from cbp_compress import InputError
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.packing import entropy
from cbp_compress.packing.container import from_bytes, to_bytes
from cbp_compress.packing.tighten import entropy_coded
from cbp_compress.packing.unpacking.matrices import decode_matrices


def weights(rng, rows, columns, size, top):
    spread = size * np.exp(rng.normal(size=(rows, 1)) / 2 + rng.normal(size=columns) / 2)
    return ((rng.laplace(size=(rows, columns)) * spread).round().clip(-top, top) + top).astype(np.uint8), spread


def test_any_matrices_come_back_and_take_no_more_than_was_said():
    rng = np.random.default_rng(0)
    shapes = [(1, 1), (1, 8192), (8193, 1), (3, 8191), *rng.integers(1, 200, (40, 2))]
    matrices = [weights(rng, *shape, rng.choice([0, 0.05, 1, 40]), rng.choice([1, 7, 127]))[0] for shape in shapes]
    matrices.append(rng.integers(256, size=(64, 64), dtype=np.uint8))
    blobs = entropy.encode(matrices)
    decoded = decode_matrices([(blob, x.shape, int(x.max()) + 1) for blob, x in zip(blobs, matrices, strict=True)])
    for matrix, blob, again in zip(matrices, blobs, decoded, strict=True):
        np.testing.assert_array_equal(again, matrix)
        assert len(blob) <= entropy.coded_size(matrix) <= 1.01 * len(blob) + 16


@pytest.mark.parametrize("size", [0.25, 1])
def test_it_is_within_3_percent_of_the_sources_own_entropy(size):
    symbols, spread = weights(np.random.default_rng(1), 1024, 2048, size, 7)
    steps = np.abs(symbols.astype(int) - 7)
    beyond = [np.exp(-np.maximum(edge, 0) / spread) for edge in (steps - 0.5, np.where(steps < 7, steps + 0.5, np.inf))]
    bits = -np.log2((beyond[0] - beyond[1]) / np.where(steps, 2, 1)).sum()
    assert len(entropy.encode([symbols])[0]) < 1.03 * bits / 8


def test_a_damaged_blob_is_refused_or_gives_symbols_that_exist():
    rng, refused = np.random.default_rng(2), 0
    (blob,) = entropy.encode([matrix := weights(rng, 20, 30, 1, 3)[0]])
    for _ in range(150):
        damaged = bytearray(blob[: rng.integers(1, len(blob))] if rng.random() < 0.2 else blob)
        damaged[rng.integers(len(damaged))] ^= 1 << rng.integers(8)
        try:
            assert decode_matrices([(bytes(damaged), matrix.shape, 7)])[0].max() < 7
        except ValueError:
            refused += 1
    assert refused > 130


def test_a_coded_model_is_the_same_model_in_every_engine(tmp_path):
    model = load_cbp(SAMPLES / "v3.cbp")
    assert from_bytes(to_bytes(entropy_coded(model.expanded()))).expanded().tensors == model.expanded().tensors
    save_cbp(model.expanded(), tmp_path / "plain.cbp"), save_onnx(model, tmp_path / "model.onnx")
    x = np.random.default_rng(0).normal(size=(3, *model.input_shape)).astype(np.float32)
    for engine in ("onnxruntime", "c"):
        wanted = Predictor(tmp_path / "plain.cbp", engine)(x)
        np.testing.assert_array_equal(Predictor(SAMPLES / "v3.cbp", engine)(x), wanted)
    np.testing.assert_allclose(Predictor(tmp_path / "model.onnx")(x), wanted, atol=1e-4)


def test_a_small_file_cannot_ask_for_much_memory(tmp_path):
    model = load_cbp(SAMPLES / "v3.cbp")
    name, tensor = next((name, x) for name, x in model.tensors.items() if x.coded)
    chunks = 1 << 13
    certain = bytes([0, 1, 0, 0, 128, 32]) + struct.pack("<H", 2) * chunks + struct.pack("<I", 1 << 16) * chunks
    vast = replace(tensor, shape=(tensor.shape[0], 8192 * chunks // tensor.shape[0]), coded=certain)
    (tmp_path / "vast.cbp").write_bytes(resealed(to_bytes(replace(model, tensors=model.tensors | {name: vast}))))
    with pytest.raises(InputError, match="beyond the format's limits"):
        load_cbp(tmp_path / "vast.cbp")


def test_a_matrix_that_is_coded_in_pieces_gives_the_same_bytes(monkeypatch):
    symbols = np.random.default_rng(0).geometric(0.4, (300, 150)).astype(np.uint8)
    (whole,) = entropy.encode([symbols])
    monkeypatch.setattr("cbp_compress.packing.unpacking.lanes._CHUNKS_AT_ONCE", 2)
    assert entropy.encode([symbols]) == [whole]
    np.testing.assert_array_equal(decode_matrices([(whole, symbols.shape, 256)])[0], symbols)

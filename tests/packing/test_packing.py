import numpy as np
import pytest

from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.unpacking.bits import pack_bits, unpack_bits


def test_bit_order():
    assert pack_bits(np.uint8([1, 0, 0, 1, 1, 1, 0, 0, 1]), 1) == bytes([0b00111001, 1])
    assert pack_bits(np.uint8([1, 2, 0, 2, 1]), 2) == bytes([0b10001001, 1])
    assert pack_bits(np.uint8([5, 3, 6]), 3) == bytes([0b10011101, 1])


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_round_trip_in_exactly_that_many_bits(bits):
    rng = np.random.default_rng(bits)
    for count in [*range(26), *rng.integers(5000, size=30)]:
        codes = rng.integers(2**bits, size=count, dtype=np.uint8)
        data = pack_bits(codes, bits)
        assert int.from_bytes(data, "little") == sum(int(code) << bits * i for i, code in enumerate(codes))
        assert len(data) == -(-count * bits // 8)
        assert np.array_equal(unpack_bits(data, bits, count), codes)


def test_codes_and_lengths_must_fit():
    with pytest.raises(ValueError, match="does not fit"):
        pack_bits(np.uint8([4]), 2)
    with pytest.raises(ValueError, match="do not hold"):
        unpack_bits(b"\0", 3, 3)


def test_int8_is_per_channel_and_keeps_dead_channels():
    weight = np.random.default_rng(0).standard_normal((3, 5, 2), np.float32) * np.float32([[[1e-4]], [[0]], [[50]]])
    tensor = PackedTensor.int8(weight)
    assert len(tensor.data) == weight.size
    assert (np.abs(tensor.values() - weight) <= np.abs(weight).max((1, 2), keepdims=True) / 253).all()

"""Values worked out from the paper's equations for y_i, ucs and w_q."""

import math
from itertools import pairwise

import pytest
import torch

from cbp_compress import InputError
from cbp_compress.method.constraint import codes, cs, cs_gradient, quantize, sawtooth, ucs
from cbp_compress.method.schemes import NAMED, parse_scheme

BINARY, TERNARY, SHIFT2 = map(parse_scheme, ("binary", "ternary", "shift2"))
ALL = [*NAMED, "-3,-1,1,3", "0,0.1,0.7,1"]


def on(function, weights, *arguments):
    return function(torch.tensor(weights), *arguments).tolist()


def test_sawtooth():
    assert on(sawtooth, [-1.5, -1, -0.5, 0, 0.25, 1, 2], BINARY) == [1, 0, 1, 2, 1.5, 0, 2]
    assert on(sawtooth, [-1, -0.75, -0.5, 0, 0.125, 1.25], TERNARY) == [0, 0.5, 1, 0, 0.25, 0.5]
    assert on(sawtooth, [0.125, 0.375, 0.75], SHIFT2) == [0.25, 0.25, 0.5]


def test_a_weight_on_a_median_rounds_up():
    assert on(quantize, [-0.001, 0.0, -0.0], BINARY) == [-1, 1, 1]
    assert on(quantize, [-0.51, -0.5, 0.49, 0.5, 9], TERNARY) == [-1, 0, 0, 1, 1]
    assert on(codes, [-0.75, -0.375, -0.125, 0.125, 0.375, 0.75], SHIFT2) == [1, 2, 3, 4, 5, 6]


def test_window():
    assert on(ucs, [-1.1, -1, 0, 0.99, 1], BINARY, 1) == [1, 0, 0, 0, 1]
    assert on(ucs, [-0.51, -0.5, 0.49, 0.5], BINARY, 2) == [1, 0, 0, 1]
    assert on(ucs, [-0.56, -0.54, 0, 0.44, 0.46, 0.56], TERNARY, 10) == [1, 0, 1, 1, 0, 1]
    assert on(ucs, [-0.5, 0, 0.5], TERNARY, math.inf) == [1, 1, 1]


def test_constraint_and_gradient_vanish_inside_the_window():
    weights = [-1.5, -0.75, 0.25, 0.75, 1, 1.5]
    assert on(cs, weights, BINARY, 2) == [1, 0.5, 0, 0.5, 0, 1]
    assert on(cs_gradient, weights, BINARY, 2) == [-2, 2, 0, -2, 0, 2]


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("g", [1, 3, 100])
def test_against_the_equations_as_printed(name, g):
    scheme = parse_scheme(name)
    q = scheme.levels
    w = (3 * torch.rand(500, generator=torch.Generator().manual_seed(0), dtype=torch.float64) - 1.5).requires_grad_()
    y = -2 * (w - q[0]) * (w < q[0]) + 2 * (w - q[-1]) * (w >= q[-1])
    window, rounded = 1, q[0]
    for low, high in pairwise(q):
        m = (low + high) / 2
        y = y + (-2 * (w - m).abs() + high - low) * ((low <= w) & (w < high))
        window = window - ((w - m).abs() < (high - low) / (2 * g)).double()
        rounded = rounded + (high - low) * ((w - m).sign() + 1) / 2
    (window * y).sum().backward()
    torch.testing.assert_close(quantize(w.detach(), scheme), rounded)
    torch.testing.assert_close(cs(w.detach(), scheme, g), window * y)
    torch.testing.assert_close(cs_gradient(w.detach(), scheme, g), w.grad)


def test_own_levels_count_by_their_ratios():
    assert parse_scheme("4,-4,0").name == "ternary"
    assert parse_scheme("-2,1").levels == (-1, 0.5)


@pytest.mark.parametrize("text", ["binry", "1", "1,1", "0,0", "1,nan", "1,inf", ",".join(map(str, range(17))), ""])
def test_bad_levels(text):
    with pytest.raises(InputError):
        parse_scheme(text)

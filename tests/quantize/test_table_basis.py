"""Transform coding for a table of tokens."""

import pytest
import torch

from cbp_compress.quantize.allocation.sensitivity import of_table
from cbp_compress.quantize.solve.table_basis import error_share, in_best_basis


def skewed(rows, seed):
    generator = torch.Generator().manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(16, 16, generator=generator))[0]
    return torch.randn(rows, 16, generator=generator) * torch.logspace(0, -1.5, 16) @ turn


@pytest.mark.parametrize("seed", range(3))
def test_the_table_stays_the_same_and_loses_less_in_as_many_bits(seed):
    table, hidden = skewed(4000, seed), skewed(500, seed + 9)
    Z, basis = in_best_basis(table, G := hidden.T @ hidden)
    torch.testing.assert_close(Z @ basis.T, table, rtol=0, atol=1e-4)

    def loss(x, B):  # equal steps in units of the columns' geometric mean take equal bits
        step = x.std(0).log().mean().exp() / 4
        return ((((x / step).round() * step - x) @ B.T @ hidden.T).square().sum() / step**2, step**2)

    (own, own_step), (plain, plain_step) = loss(Z, basis), loss(table, torch.eye(16))
    assert own * own_step < plain * plain_step / 4
    assert float(own / plain) == pytest.approx(error_share(G), 0.15)


@pytest.mark.parametrize("tokens", [0, 1, 5])
def test_fewer_tokens_than_columns_still_give_a_basis(tokens):
    table, hidden = skewed(100, 0), skewed(tokens, 1) + 30
    Z, basis = in_best_basis(table, G := hidden.T @ hidden)
    assert 0 <= error_share(G) < 1 and torch.linalg.cond(basis) < 30
    torch.testing.assert_close(Z @ basis.T, table, rtol=0, atol=1e-4)


def test_a_head_that_reads_every_row_still_favours_the_common_tokens():
    squares = torch.full((9000,), 1e-9)
    squares[:900:3] = 1
    found = of_table(squares, has_a_head=True)
    assert found[1] > 10 * found[-1]

"""Memory grows no faster than the job."""

import tracemalloc

import numpy as np

from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.texts import Texts
from cbp_compress.progress import silent
from cbp_compress.tasks.embeddings import Embeddings


def peak(work):
    tracemalloc.start()
    result = work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most, result


def test_an_npz_stays_on_disk(tmp_path):
    x = np.random.default_rng(0).random((400, 40_000), np.float32)
    np.savez(tmp_path / "a.npz", x=x, turned=np.asfortranarray(x[:, :6].reshape(400, 2, 3)))
    most, items = peak(
        lambda: find_data(tmp_path / "a.npz", None, silent, training=False, column=None).for_validation(0, ())
    )
    assert most < x.nbytes / 4
    np.testing.assert_array_equal(items.items[399]["x"], x[399])
    np.testing.assert_array_equal(items.items[7]["turned"].ravel(), x[7, :6])


def test_neighbours_take_little_for_each_text():
    true = np.random.default_rng(0).normal(size=(20_000, 8)).astype(np.float32)
    texts = Texts.of([("a",)] * len(true))
    most, figures = peak(lambda: Embeddings().figures(true, texts, true))
    assert (figures["neighbours"], most < 2000 * len(true)) == (100, True)

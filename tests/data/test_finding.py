"""What kind of data a folder is taken for."""

import pytest

from cbp_compress.data.folders.text_files import is_text_data


@pytest.mark.parametrize(
    ("names", "is_text"),
    [
        (["t10k-images-idx3-ubyte.gz", "names.txt"], False),
        (["cifar-10-batches-py/batches.meta", "train.csv"], False),
        (["data/train-0.parquet", "classes.txt"], False),
        (["data/train-0.parquet", "Label_names.txt"], False),
        (["train.parquet", "train.csv"], True),
        (["classic_novels.txt"], True),
        (["labels.csv"], True),
        (["README.txt"], False),
    ],
)
def test_a_list_beside_packed_images_is_no_text_data(names, is_text, tmp_path):
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert is_text_data(tmp_path) == is_text

"""Images and labels in the forms that other tools write."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from cbp_compress import InputError, Preprocessing
from cbp_compress.data import images as images_module
from cbp_compress.data.folders import listing, parquet
from cbp_compress.data.folders.splits import Data
from cbp_compress.progress import silent


def read(root, labels=None, outputs=6, report=silent):
    return Data.find(root, labels, report, training=False).for_validation(outputs, ())


@pytest.fixture
def flat(tmp_path):
    (folder := tmp_path / "images").mkdir()
    for number in range(12):
        Image.new("RGB", (4, 4)).save(folder / f"{number:02}.png")
    return folder


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("file,label", "{name},{label:e}"),
        ("file,label,note", '{name},{label},"blurred,\nretake"'),
        ("file label width", "{name} {label} 640"),
        ("", "{name} {label} 640"),
        ("", "{name},640,{label}"),
        ("file,version,kind", "{name},2,{label}"),
    ],
)
def test_label_tables(flat, header, line):
    lines = [line.format(name=f"{number:02}.png", label=number) for number in range(12)]
    (table := flat.parent / "table.csv").write_text("\n".join([header, *lines]))
    assert read(flat, table, 12).labels.tolist() == list(range(12))


def test_a_classs_name_may_hold_spaces(flat):
    (table := flat.parent / "t.txt").write_text(
        "".join(f"{n:02}.png {('red car', 'blue car')[n % 2]}\n" for n in range(12))
    )
    assert Data.find(flat, table, silent, training=False).rest.names == ("blue car", "red car")


def test_metadata_as_json_lines(flat):
    rows = [json.dumps({"label": number % 6, "file_name": f"{number:02}.png"}) for number in range(12)]
    (flat / "metadata.jsonl").write_text("\n".join(rows))
    assert read(flat).labels.tolist() == [*range(6)] * 2
    (flat / "metadata.jsonl").write_text("\n".join([*rows, "[" * 100_000]))
    with pytest.raises(InputError, match="line 13, is no JSON object"):
        read(flat)


@pytest.mark.parametrize(("white", "bits"), [(1023, 10), (4095, 12), (65535, None)])
def test_one_depth_holds_for_all_16_bit_images(tmp_path, white, bits):
    for number, value in enumerate((white, white // 51)):
        Image.fromarray(np.full((4, 4), value, np.uint16)).save(tmp_path / f"{number}.png")
    found = read(tmp_path, report=(notes := []).append)
    assert [found.open(number, 1).getpixel((0, 0)) for number in range(2)] == [255, 5]
    assert [f"{bits}-bit data" in note for note in notes] == [True] * bool(bits)


def encoded(colour, kind="PNG"):
    Image.new("RGB", (16, 16), colour).save(buffer := io.BytesIO(), kind)
    return buffer.getvalue()


def test_heic_is_read_or_names_its_extra(tmp_path, monkeypatch):
    assert images_module.reads_heic()
    (tmp_path / "a.HEIC").write_bytes(encoded((200, 0, 0), "HEIF"))
    assert read(tmp_path).open(0, 3).getpixel((8, 8)) == pytest.approx((200, 0, 0), abs=8)
    monkeypatch.setattr(listing, "reads_heic", bool)
    with pytest.raises(InputError, match="HEIC needs this package's extra 'data'"):
        read(tmp_path)


def test_parquet_is_read_or_names_its_extra(tmp_path, monkeypatch):
    about = {"huggingface": json.dumps({"info": {"features": {"label": {"names": ["red", "blue"]}}}})}
    (tmp_path / "data").mkdir()
    for split, labels in (("train", [0, 1, 1]), ("validation", [1, 0]), ("test", [-1])):
        cells = [{"bytes": encoded(("red", "blue")[label]), "path": None} for label in labels]
        pq.write_table(
            pa.table({"image": cells, "label": labels}, metadata=about), tmp_path / f"data/{split}-0.parquet"
        )
    splits = Data.find(tmp_path, None, silent, training=True).for_training(2, (), 0, silent)
    assert (splits.classes, len(splits.train), splits.val.labels.tolist()) == (("red", "blue"), 3, [1, 0])
    assert splits.val.open(0, 3).getpixel((0, 0)) == (0, 0, 255)
    monkeypatch.setattr(parquet, "import_module", lambda name: __import__("no_such_module"))
    with pytest.raises(InputError, match="parquet file, which needs this package's extra 'data'"):
        read(tmp_path)


@pytest.mark.parametrize("shape", [(2, 3001), (3001, 2)])
def test_of_a_thin_image_only_the_middle_is_enlarged(shape):
    view, image = (
        Preprocessing(8, 10),
        Image.fromarray(np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8)),
    )
    whole = np.asarray(image.resize((5 * shape[1], 5 * shape[0]), Image.Resampling.BILINEAR)).astype(int)
    top, left = (round((side - 8) / 2) for side in whole.shape[:2])
    assert max(view.shrink(image).size) < 140
    assert np.abs(view.crop(image) - whole[top : top + 8, left : left + 8]).max() <= 1

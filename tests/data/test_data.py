import gzip
import pickle
import shutil
import struct
import unicodedata

import numpy as np
import pytest
from helpers import COLOURS, write_classes
from PIL import Image
from torchvision import transforms

from cbp_compress import InputError, Preprocessing
from cbp_compress.data import batches as batches_module
from cbp_compress.data.batches import Batches
from cbp_compress.data.folders.splits import Data
from cbp_compress.data.images import ArrayImages, open_image
from cbp_compress.data.scoring import Score, score
from cbp_compress.progress import silent


def splits(root, outputs=3, classes=(), labels=None, seed=0, report=silent):
    return Data.find(root, labels, report, training=True).for_training(outputs, classes, seed, report)


def validation_labels(root, outputs=3, classes=(), labels=None):
    return Data.find(root, labels, silent, training=False).for_validation(outputs, classes).labels.tolist()


@pytest.mark.parametrize("name", ["val", "Valid", "VALIDATION", "test"])
def test_split_names(tmp_path, name):
    write_classes(tmp_path / "Train", 2)
    write_classes(tmp_path / name, 1)
    found = splits(tmp_path)
    assert (found.train.labels.tolist(), found.val.labels.tolist()) == ([0, 0, 1, 1, 2, 2], [0, 1, 2])
    assert found.classes == COLOURS


def test_an_unsplit_folder_has_a_seeded_part_held_out(tmp_path):
    write_classes(tmp_path, 20, names=("bus", "car", "train"))
    notes = []
    first, again, other = splits(tmp_path, report=notes.append), splits(tmp_path), splits(tmp_path, seed=1)
    assert "holding out 6 of its 60" in notes[0]
    assert first.val.items.tolist() == again.val.items.tolist() != other.val.items.tolist()
    assert len({*first.train.items, *first.val.items}) == len(first.train) + len(first.val) == 60
    assert first.classes == ("bus", "car", "train")


@pytest.mark.parametrize(("lacking", "val"), [("val", [1, 2]), ("train", [0, 1, 2])])
def test_a_missing_class_does_not_shift_the_labels(tmp_path, lacking, val):
    for split in ("train", "val"):
        write_classes(tmp_path / split, 1)
    shutil.rmtree(tmp_path / lacking / "blue")
    assert splits(tmp_path).val.labels.tolist() == validation_labels(tmp_path) == val
    assert splits(tmp_path).train.labels[-1] == 2


def test_wordnet_ids_map_to_imagenet(tmp_path):
    write_classes(tmp_path, 1, names=("n01440764", "n02102040", "n03888257"))
    assert validation_labels(tmp_path, outputs=1000) == [0, 217, 701]
    assert validation_labels(tmp_path, outputs=3) == [0, 1, 2]


def test_ambiguous_classes_need_their_order(tmp_path):
    write_classes(tmp_path, 1, names=("1", "10", "2"))
    for outputs, message in ((3, "ambiguous"), (4, "3 classes")):
        with pytest.raises(InputError, match=message):
            validation_labels(tmp_path, outputs)
    assert validation_labels(tmp_path, classes=("1", "2", "10")) == [0, 2, 1]
    with pytest.raises(InputError, match="'10' is not among"):
        validation_labels(tmp_path, classes=("1", "2", "3"))


def test_untidy_names(tmp_path):
    write_classes(tmp_path / "train", 1, names=("café au lait", "thé"))
    write_classes(tmp_path / "val", 1, names=[unicodedata.normalize("NFD", n) for n in ("café au lait", "thé")])
    (tmp_path / "train/thé/0.png").rename(tmp_path / "train/thé/à b.JPEG")
    for junk in (".DS_Store", "thé/._0.png", "thé/Thumbs.db", "__MACOSX/0.png", ".ipynb_checkpoints/0.png"):
        (tmp_path / "train" / junk).parent.mkdir(exist_ok=True)
        (tmp_path / "train" / junk).write_bytes(b"junk")
    found = splits(tmp_path, outputs=2)
    assert found.train.labels.tolist() == found.val.labels.tolist() == [0, 1]
    assert found.train.open(1, 3).size == (8, 8)


@pytest.mark.parametrize(
    ("mode", "suffix"), [("L", "png"), ("RGBA", "png"), ("P", "png"), ("CMYK", "jpg"), ("I;16", "png")]
)
def test_image_modes(tmp_path, mode, suffix):
    image = Image.new("RGB", (8, 8), (102, 102, 102))
    image = Image.fromarray(np.full((8, 8), 102 * 257, np.uint16)) if mode == "I;16" else image.convert(mode)
    image.save(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(open_image(tmp_path / f"a.{suffix}", 3), np.full((8, 8, 3), 102), atol=1)


@pytest.mark.parametrize("shape", [(50, 37), (31, 90), (10, 10)])
def test_preprocessing_is_torchvisions(shape):
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8))
    view = Preprocessing(21, 24)
    steps = [
        transforms.Resize(24),
        transforms.CenterCrop(21),
        transforms.ToTensor(),
        transforms.Normalize(view.mean, view.std),
    ]
    np.testing.assert_allclose(view.normalise(view.crop(image)[None])[0], transforms.Compose(steps)(image), atol=1e-6)


@pytest.fixture
def flat(tmp_path):
    write_classes(tmp_path / "train", 1, names=("n01440764", "n01443537", "n01484850"))
    (tmp_path / "val").mkdir()
    for name in ("a.JPEG", "b c.JPEG"):
        Image.new("RGB", (8, 8)).save(tmp_path / "val" / name)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("val.txt", b"a.JPEG 2\nb c.JPEG 0\n"),
        ("val.txt", b"\xef\xbb\xbfb c.JPEG 0\r\n\r\nval/a.JPEG  2\r\n"),
        ("val_labels.tsv", "a.JPEG\tn01484850\nb c.JPEG\tn01440764".encode("utf-16")),
        ("val/labels.csv", b'file;label\n"a.JPEG";2\n"b c.JPEG";0\n'),
        ("LOC_val_solution.csv", b"ImageId,PredictionString\na,n01484850 1 2 3 4\nb c,n01440764 5 6 7 8 \n"),
    ],
)
def test_label_files(flat, name, content):
    (flat / name).write_bytes(content)
    assert splits(flat, 1000).val.labels.tolist() == validation_labels(flat, 1000) == [2, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a.JPEG 2\n", "no class for b c"),
        ("a.JPEG 2\nb c.JPEG 1000\n", "outputs are 0 to 999"),
        ("a.JPEG 2\nz.JPEG 1\n", "line 2: 'z.JPEG' is not an image"),
        ("a.JPEG 2\na.JPEG 1\n", "a second class"),
        ("a.JPEG 2\nb c.JPEG N/A\n", "the class 'N/A', where the others are numbers"),
        ("490\n361\n", "needs an image's file name"),
    ],
)
def test_bad_label_files(flat, content, message):
    with pytest.raises(InputError, match="have no labels"):
        splits(flat, 1000)
    (flat / "mine.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        splits(flat, 1000, labels=flat / "mine.txt")


@pytest.mark.parametrize("kind", ["10", "100"])
def test_cifar_files(tmp_path, kind):
    pixels = np.random.default_rng(0).integers(256, size=(2, 3072), dtype=np.uint8)
    fine = "fine_" * (kind == "100")
    folder = tmp_path / ("cifar-100-python" if fine else "cifar-10-batches-py")
    folder.mkdir()
    names = ["train", "test"] if fine else ["test_batch", *(f"data_batch_{n}" for n in range(1, 6))]
    for name in names:
        (folder / name).write_bytes(pickle.dumps({"data": pixels, f"{fine}labels": [2, 0]}, 2))
    meta = folder / ("meta" if fine else "batches.meta")
    meta.write_bytes(pickle.dumps({f"{fine}label_names": ["z", "b", "a"]}, 2))
    found = splits(tmp_path)
    assert (len(found.train), found.val.labels.tolist(), found.classes) == (2 if fine else 10, [2, 0], ("z", "b", "a"))
    assert found.val.open(1, 3).getpixel((1, 0)) == tuple(pixels[1, 1::1024])
    meta.write_bytes(pickle.dumps(print))
    with pytest.raises(InputError, match="asks for"):
        splits(tmp_path)


def test_mnist_files(tmp_path):
    folder = tmp_path / "FashionMNIST/raw"
    folder.mkdir(parents=True)
    for split in ("train", "t10k"):
        (folder / f"{split}-images-idx3-ubyte.gz").write_bytes(
            gzip.compress(struct.pack(">4I", 2051, 2, 1, 2) + b"\1\2\3\4")
        )
        (folder / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 2049, 2) + b"\2\0")
    assert splits(tmp_path).val.labels.tolist() == [2, 0]
    assert np.asarray(splits(tmp_path).train.open(1, 1)).tolist() == [[3, 4]]


def test_every_epoch_has_each_image_once_over_all_ranks():
    images = ArrayImages(np.zeros((10, 8, 8, 3), np.uint8), np.arange(10))
    ranks = [Batches(images, Preprocessing(8, 8), 4, rank=rank, ranks=2) for rank in (0, 1)]
    seen = np.concatenate([np.stack([r[step].labels for r in ranks], 1).flatten() for step in range(5)]).tolist()
    assert sorted(seen[:10]) == sorted(seen[10:]) == list(range(10))
    assert seen[:10] != seen[10:]


@pytest.mark.parametrize("size", [8, 72])
@pytest.mark.parametrize("cache", [0, 1 << 30])
def test_batches_repeat_and_survive_an_unreadable_image(tmp_path, monkeypatch, size, cache):
    monkeypatch.setattr(batches_module, "CACHE_BYTES", cache)
    for split in ("train", "val"):
        write_classes(tmp_path / split, 3)
    (tmp_path / "train/red/1.png").write_bytes(b"broken")
    batches, unreadable = Batches(splits(tmp_path).train, Preprocessing(size, size), 4).cached(silent)
    for step, batch in enumerate(batches.stream(range(9))):
        assert np.array_equal(batch.pixels, batches[step].pixels)
        assert (2 - batch.pixels.mean((1, 2)).argmax(1)).tolist() == batch.labels.tolist()
        unreadable += batch.unreadable
    assert [("1.png" in message) for message in set(unreadable)] == [True]


def test_scores_count_only_what_was_read():
    best = np.array([[0, 1, 2, 3, 4], [1, 2, 3, 4, 0], [1, 2, 3, 4, 5], [1, 0, 2, 3, 4], [-1] * 5])
    assert score(best, np.zeros(5, int)) == Score(top1=25, top5=75, images=4, unreadable=1)


def table_folder(root, folders, **tables):
    for folder in folders:
        (root / folder).mkdir(parents=True)
        for number in range(3):
            Image.new("RGB", (4, 4)).save(root / folder / f"{'t' if 'test' in folder else ''}{number}.png")
    for name, text in tables.items():
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    "text",
    [
        "filename,fold,label\n0.png,1,2\n1.png,1,0\n2.png,0,1",
        "label,id\n2,0.png\n0,1.png\n1,2.png",
        ",image,,target\n0,0.png,,2\n1,1.png,,0\n2,2.png,,1",
        "id,label\n0,2\n1,0\n2,1",
        "image;class_name;class_id\n0.png;a, b;2\n1.png;c;0\n2.png;d;1",
        "image_id,z,y2,x\n0,0,0,1\n1,1,0,0\n2,0,1,0",
        "filename, Unlabeled, a, b, c\n0.png, 0, 0, 0, 1\n1.png, 0, 1, 0, 0\n2.png, 0, 0, 1, 0",
    ],
)
def test_a_tables_header_is_read(tmp_path, text):
    assert validation_labels(table_folder(tmp_path, ["val"], **{"val.csv": text})) == [2, 0, 1]


def test_no_column_stands_in_for_an_empty_label_column(tmp_path):
    root = table_folder(tmp_path, ["val"], **{"val.csv": "file,fold,label\n0.png,1,\n1.png,2,\n2.png,0,"})
    with pytest.raises(InputError, match=r"line 2: .* has no class"):
        validation_labels(root)


@pytest.mark.parametrize("text", ["", "file\n0.png\n1.png\n2.png"])
def test_a_label_file_without_classes_is_pointed_out(tmp_path, text):
    said = []
    data = Data.find(table_folder(tmp_path, ["val"], **{"val.csv": text}), None, said.append, training=False)
    assert data.rest.images.labels is None
    assert any("val.csv holds no classes" in str(line) for line in said)


@pytest.mark.parametrize(("other", "notes"), [("DOG", 1), ("dog.", 1), ("\uff44og", 1), ("dogs", 0)])
def test_two_spellings_of_a_class_are_pointed_out(tmp_path, other, notes):
    root = table_folder(tmp_path, ["val"], **{"val.csv": f"file,label\n0.png,dog\n1.png,{other}\n2.png,cat"})
    said = []
    Data.find(root, None, said.append, training=False)
    assert sum("count as two classes" in str(line) for line in said) == notes


def test_an_unclear_table_is_asked_about(tmp_path):
    root = table_folder(tmp_path, ["val"], **{"val.csv": "file,site,breed\n0.png,1,2\n1.png,2,0\n2.png,0,1"})
    with pytest.raises(InputError, match=r"site, breed\. Choose one with --label-column"):
        validation_labels(root)
    assert Data.find(root, None, silent, training=False, column="breed").for_validation(3, ()).labels.tolist() == [
        2,
        0,
        1,
    ]
    (root / "val.csv").write_text("file,a,b,c\n0.png,1,1,0\n1.png,0,0,0\n2.png,1,1,1")
    with pytest.raises(InputError, match="line 2 does not mark exactly one"):
        validation_labels(root)


@pytest.mark.parametrize(
    ("folders", "table"),
    [
        (["train", "test"], "train.csv"),
        (["train_images", "test_images"], "train.csv"),
        (["train/train", "test/test"], "trainLabels.csv"),
        (["images"], "train.csv"),
        (["train"], "train/_classes.csv"),
    ],
)
def test_downloaded_layouts(tmp_path, folders, table):
    root = table_folder(tmp_path, folders, **{table: "file,label\n0.png,2\n1.png,0\n2.png,1"})
    for given in (None, root / table):
        found = splits(root, labels=given)
        assert sorted([*found.train.labels, *found.val.labels]) == [0, 1, 2]


def test_an_archive_is_to_be_unpacked(tmp_path):
    (tmp_path / "set.zip").write_bytes(b"PK")
    for path in (tmp_path / "set.zip", tmp_path):
        with pytest.raises(InputError, match="Unpack"):
            splits(path)

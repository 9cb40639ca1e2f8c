"""PP-OCR's recogniser and detector inside RapidOCR, on text that is rendered here.

python benchmarks/ocr.py render sentences.txt FOLDER FONT...     writes lines/ and pages/, to fit on
python benchmarks/ocr.py score sentences.txt FONT... --rec model.onnx --det model.onnx
"""

import argparse
import random
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from rapidocr_onnxruntime import RapidOCR
from shapely import Polygon

LINE, CROP, PAGE = (320, 48), 256, 736  # the recogniser's input; the detector's, in the fit and in RapidOCR


class Printer:
    def __init__(self, sentences: Path, fonts: list[Path], seed: int) -> None:
        self.rng, self.fonts = random.Random(seed), fonts
        self.sentences = [line.split() for line in sentences.read_text("utf-8").splitlines() if line.isascii() and line]

    def words(self, most: int) -> str:
        words = self.rng.choice(self.sentences)
        text = " ".join(words[self.rng.randrange(len(words) // 2 + 1) :])[: self.rng.randint(most // 2, most)].strip()
        return text.upper() if self.rng.random() < 0.1 else text

    def colours(self) -> list[tuple[int, ...]]:
        """The paper's and the ink's."""
        pair = [tuple(self.rng.randint(low, high) for _ in range(3)) for low, high in ((170, 255), (0, 100))]
        return pair[::-1] if self.rng.random() < 0.2 else pair

    def worn(self, image: Image.Image) -> Image.Image:
        pixels = np.asarray(image.filter(ImageFilter.GaussianBlur(self.rng.uniform(0, 0.8))), np.float32)
        noise = np.random.default_rng(self.rng.getrandbits(32)).normal(0, self.rng.uniform(0, 10), pixels.shape)
        return Image.fromarray((pixels + noise).clip(0, 255).astype(np.uint8))

    def line(self) -> tuple[Image.Image, str]:
        text, size, (paper, ink) = self.words(22), self.rng.randint(14, 36), self.colours()
        font = ImageFont.truetype(self.rng.choice(self.fonts), size)
        image = Image.new("RGB", (int(font.getlength(text)) + size // 2, size * 3 // 2), paper)
        ImageDraw.Draw(image).text((size // 4, size * 1.1), text, ink, font, anchor="ls")
        return self.worn(image), text

    def page(self, side: int) -> Image.Image:
        (paper, ink), top = self.colours(), self.rng.randint(0, 30)
        image = Image.new("RGB", (side, side), paper)
        while top < side - 20:
            font = ImageFont.truetype(self.rng.choice(self.fonts), size := self.rng.randint(12, 40))
            ImageDraw.Draw(image).text((self.rng.randint(0, side // 2), top), self.words(40), ink, font)
            top += int(size * self.rng.uniform(1.4, 3))
        return self.worn(image.rotate(self.rng.uniform(-4, 4), Image.Resampling.BILINEAR, fillcolor=paper))


def render(printer: Printer, folder: Path) -> None:
    for name in ("lines", "pages"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for number in range(4000):  # as RapidOCR gives them to the network: to its height, and then on grey
        image, canvas = printer.line()[0], Image.new("RGB", LINE, (128, 128, 128))
        canvas.paste(image.resize((min(LINE[0], image.width * LINE[1] // image.height), LINE[1])))
        canvas.save(folder / f"lines/{number}.png", compress_level=1)
    for number in range(1000):
        printer.page(CROP).save(folder / f"pages/{number}.png", compress_level=1)


def edit_distance(a: str, b: str) -> int:
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        before, row = row, [i]
        for j, y in enumerate(b, 1):
            row.append(min(before[j] + 1, row[-1] + 1, before[j - 1] + (x != y)))
    return row[-1]


def score_recogniser(printer: Printer, path: Path) -> None:
    images, texts = zip(*(printer.line() for _ in range(1000)), strict=True)
    for name, given in (("float", {}), (path, {"rec_model_path": str(path)})):
        read, _ = RapidOCR(intra_op_num_threads=1, **given).text_rec([np.asarray(x)[..., ::-1] for x in images])
        errors, count = sum(edit_distance(x[0], text) for x, text in zip(read, texts, strict=True)), len("".join(texts))
        print(f"{name}: {100 * errors / count:.2f}% character errors, of {count} characters")


def score_detector(printer: Printer, path: Path) -> None:
    engines = [RapidOCR(intra_op_num_threads=1, **given) for given in ({}, {"det_model_path": str(path)})]
    found = wanted = given = 0
    for _ in range(50):
        page = np.asarray(printer.page(PAGE))[..., ::-1]
        true, own = (list(map(Polygon, engine.text_det(page)[0])) for engine in engines)
        found += sum(any(a.intersection(b).area >= 0.5 * a.union(b).area for b in own) for a in true)
        wanted, given = wanted + len(true), given + len(own)
    print(f"{path}: finds {100 * found / wanted:.1f}% of the float model's {wanted} boxes, and gives {given}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=("render", "score"))
    parser.add_argument("sentences", type=Path)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--rec", type=Path)
    parser.add_argument("--det", type=Path)
    given = parser.parse_args()
    if given.action == "render":
        render(Printer(given.sentences, given.paths[1:], 0), given.paths[0])
    for path, score in ((given.rec, score_recogniser), (given.det, score_detector)):
        if path:
            score(Printer(given.sentences, given.paths, 1), path)


if __name__ == "__main__":
    main()

"""Detectors. The main figure is AP50, or without labels the F1 with which the float model's boxes are found."""

import io
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sources.images import ImageSource
from cbp_compress.tasks.box_layouts import LAYOUTS, Sides, layout_of
from cbp_compress.tasks.task import WARN_ABOVE, Baseline, Example, Figures, Kept, Signs, Task, Verdict, data_uri

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

Found = NDArray[Any]  # a row for each box, the surest first: two corners as shares of the image, its class, its score

_LEAST_SCORE, _MOST_CANDIDATES, _MOST_BOXES = 0.005, 300, 100  # for AP, which needs the unsure ones too
_SAME_BOX = 0.5  # of their union, that two boxes share
_POOR_F1 = 80.0  # boxes near the threshold come and go, so even 8 bits stay below 100


def overlaps(a: Found, b: Found) -> NDArray[Any]:
    """Each one's intersection with each over their union, and 0 between classes."""
    shared = (np.minimum(a[:, None, 2:4], b[:, 2:4]) - np.maximum(a[:, None, :2], b[:, :2])).clip(0).prod(2)
    own, others = ((x[:, 2:4] - x[:, :2]).prod(1) for x in (a, b))
    return np.asarray(shared / (own[:, None] + others - shared + 1e-12) * (a[:, 4, None] == b[:, 4]))


def _suppressed(boxes: Found) -> Found:
    """Without those that a surer one covers."""
    kept, covers = list[int](), overlaps(boxes, boxes) >= _SAME_BOX
    for number in range(len(boxes)):
        kept += [number] * (not covers[number, kept].any())
    return boxes[kept[:_MOST_BOXES]]


def _hits(boxes: Found, truth: Found) -> NDArray[np.bool_]:
    """A true box goes to the surest one that finds it."""
    hits, shared = np.zeros(len(boxes), bool), overlaps(boxes, truth)
    for number, row in enumerate(shared):
        if len(truth) and row.max() >= _SAME_BOX:
            hits[number], shared[:, row.argmax()] = True, 0
    return hits


def average_precision(found: Sequence[Found], truth: Sequence[Found]) -> float:
    """In percent: the area under each class's curve of precision by recall, and their mean."""
    boxes, hits = np.concatenate(found), np.concatenate(list(map(_hits, found, truth)))
    order, areas = np.argsort(-boxes[:, 5], kind="stable"), []
    for label, count in zip(*np.unique(np.concatenate(truth)[:, 4], return_counts=True), strict=True):
        own = hits[order][boxes[order, 4] == label]
        precision = np.maximum.accumulate((own.cumsum() / np.arange(1, len(own) + 1))[::-1])[::-1]
        areas.append(precision @ own / count)
    return 100 * float(np.mean(areas))


class Boxes(Task):
    kinds, truth, outputs_used, examples_shown = tuple(LAYOUTS), "boxes", None, 4
    formats: ClassVar = {"ap50": ("AP50", "{:.1f}"), "boxes_to_float": ("F1 to float's boxes", "{:.1f}")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:
        kind = layout_of(signs.values[0], signs.image) if len(signs.values) and signs.image else None
        return (kind, f"a detector's boxes, in {LAYOUTS[kind].name}'s layout") if kind else None

    @cached_property
    def _sides(self) -> Sides:
        assert self.source
        return tuple(self.source.example()[0].shape[2:])

    def loss(self) -> "Loss":
        from cbp_compress.tasks.box_loss import BoxLoss

        return BoxLoss(LAYOUTS[self.kind], self._sides)

    def has_truth(self, items: object) -> bool:
        """Labels are of the whole image, so they do not fit a crop."""
        return isinstance(self.source, ImageSource) and self.source.view.squash and super().has_truth(items)

    def _found(self, output: NDArray[Any]) -> list[Found]:
        found = []
        for centres, sizes, scores in zip(*LAYOUTS[self.kind].candidates(output, self._sides), strict=True):
            corners = np.hstack([centres - sizes / 2, centres + sizes / 2]) / np.tile(self._sides[::-1], 2)
            boxes = np.column_stack([corners, scores.argmax(1), scores.max(1)])
            boxes = boxes[np.argsort(-boxes[:, 5], kind="stable")[:_MOST_CANDIDATES]]
            found.append(_suppressed(boxes[~(boxes[:, 5] <= _LEAST_SCORE)]))  # a NaN stays, and is then refused
        return found

    def _sure(self, boxes: Found) -> Found:
        return np.asarray(boxes[boxes[:, 5] > LAYOUTS[self.kind].sure])

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        """Each row has the number of its boxes, and then those."""
        rows = [
            np.concatenate([[len(x)], x.ravel(), np.zeros(6 * (_MOST_BOXES - len(x)))]) for x in self._found(outputs[0])
        ]
        return np.array(rows, np.float32)

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        read, figures = self._counts(kept)

        def boxes(rows: Kept) -> list[Found]:
            return [row[1:].reshape(-1, 6)[: int(row[0])] for row in rows[read]]

        labelled = getattr(items, self.truth) if self.has_truth(items) else ()
        truth = list(compress(labelled, read))
        figures["ap50"] = average_precision(boxes(kept), truth) if any(map(len, truth)) else None
        if reference is not None:
            own, true = (list(map(self._sure, boxes(x))) for x in (kept, reference))
            hits, total = sum(_hits(*pair).sum() for pair in zip(own, true, strict=True)), sum(map(len, own + true))
            figures |= {
                "boxes_to_float": 200 * int(hits) / total if total else None,
                "float_boxes": sum(map(len, true)),
            }
        return figures

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        f1, figure = after["boxes_to_float"], "F1 to the float model's boxes"
        likeness = "" if f1 is None else f"the float model's {after['float_boxes']} boxes with an F1 of {f1:.1f}"
        if before["ap50"] is not None:
            lost = before["ap50"] - after["ap50"]
            text = f"{'Lost' if lost >= 0 else 'Gained'} {abs(lost):.1f} points of AP50: "
            text += f"{before['ap50']:.1f} to {after['ap50']:.1f}, on {inputs}."
            return Verdict(
                "AP50",
                lost,
                f"{-lost:+z.1f} points",
                text + f" It finds {likeness}." * bool(likeness),
                lost > WARN_ABOVE,
                lost,
            )
        if f1 is None:
            return Verdict(
                figure,
                None,
                "not measured",
                f"Neither model is sure of any box in {inputs}. Give images that show some.",
                True,
            )
        return Verdict(figure, 100 - f1, f"F1 {f1:.1f}", f"On {inputs}, it finds {likeness}.", f1 < _POOR_F1)

    def baseline(self, figures: Figures, outputs: int) -> Baseline | None:
        return None if figures.get("ap50") is None else Baseline("AP50", figures["ap50"], 0)

    def _name(self, label: float) -> str:
        return self.classes[int(label)] if label < len(self.classes) else str(int(label))

    def present(self, outputs: Sequence[NDArray[Any]], item: Any, top: int) -> dict[str, Any]:
        rows = self._sure(self._found(outputs[0])[0]).tolist()
        return {
            "boxes": [{"corners": x[:4], "index": int(x[4]), "name": self._name(x[4]), "score": x[5]} for x in rows]
        }

    @staticmethod
    def lines(prediction: Mapping[str, Any]) -> list[str]:
        found = [
            f"{x['score']:6.1%}  {x['name']} at {' '.join(f'{y:.2f}' for y in x['corners'])}"
            for x in prediction.get("boxes", ())
        ]
        return found or ["no box"] * ("boxes" in prediction)

    def example(
        self, inputs: Sequence[NDArray[Any]], true: Sequence[NDArray[Any]], own: Sequence[NDArray[Any]]
    ) -> Example:
        pixels, pictures = inputs[0][0, :3].transpose(1, 2, 0), {}
        pixels = pixels[..., ::-1] if isinstance(self.source, ImageSource) and self.source.view.bgr else pixels
        pixels = (pixels - pixels.min()) / max(np.ptp(pixels), 1e-12) * np.full(3, 255)
        for title, outputs in (("The float model", true), ("The exported one", own)):
            pen = ImageDraw.Draw(picture := Image.fromarray(pixels.astype(np.uint8)))
            for box in self._sure(self._found(outputs[0])[0]):
                corners = np.sort(box[:4].reshape(2, 2).clip(0, 1) * picture.size, 0).ravel().tolist()
                pen.rectangle(corners, outline="yellow", width=2)
                pen.text(
                    corners[:2], f" {self._name(box[4])}: {box[5]:.0%}", "yellow", stroke_width=1, stroke_fill="black"
                )
            picture.save(file := io.BytesIO(), "JPEG", quality=85)
            pictures[title] = data_uri("image/jpeg", file.getvalue())
        return pictures

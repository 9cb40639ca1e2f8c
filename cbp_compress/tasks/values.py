"""Any other model. The main figure is 100 × the largest relative error among the quantities in its outputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import NDArray

from cbp_compress.data.outputs import VALUES
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import some
from cbp_compress.tasks.quantities import Quantity
from cbp_compress.tasks.sketch import relative_errors, sketch
from cbp_compress.tasks.task import Figures, Kept, Signs, Task, Verdict

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

LARGE_ERROR = 0.1  # embeddings then have a cosine of 0.95, and classifiers lose about 3 points


class Values(Task):
    """Without quantities, each output is one."""

    kinds, outputs_used = (VALUES,), None
    formats: ClassVar = {"error": ("error", "{:.2%}")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str]:
        return VALUES, f"{some(map(str, signs.shapes), 6)} for each item, scored by the error against the float model's"

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import RelativeLoss

        return RelativeLoss(self.quantities)

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        floats = [x for x in outputs if x.dtype.kind == "f"]
        return sketch([x.reshape(count, -1) for x in [each.of(floats) for each in self.quantities] or floats])

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        read, found = self._counts(kept)
        if reference is None:
            return found
        errors, by_output = relative_errors(kept[read], reference[read]), dict[int, float]()
        pairs = list(zip(self.quantities or map(Quantity, range(len(errors))), errors, strict=True))
        for quantity, error in pairs:
            by_output[quantity.output] = max(error, by_output.get(quantity.output, 0))
        named = {quantity.name: error for quantity, error in pairs}
        return found | {"error": max(errors), "errors": list(by_output.values()), "quantities": named}

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        error, named = after["error"], after.get("quantities", {})
        text = f"On {inputs}, the squared error against the float model is {error:.2%} of what varies between them."
        if len(named) > 1:
            parts = "; ".join(f"{named[name]:.2%} in {name}" for name in sorted(named, key=lambda x: -named[x])[:6])
            text += f" That is the largest of its parts: {parts}."
        text += " Check it by your own task's measure too."
        return Verdict("relative error", 100 * error, f"error {error:.2%}", text, error > LARGE_ERROR)

"""Any other model. The main figure is 100 × the largest relative error among the quantities in its outputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import VALUES
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import some
from cbp_compress.tasks.quantities import Quantity
from cbp_compress.tasks.sketch import compare, sketch
from cbp_compress.tasks.task import Figures, Kept, Signs, Task, Verdict

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

_RAREST = 0.02  # of the decisions, for either side: with fewer, any model would get nearly all of them right
LARGE_ERROR = 0.1  # embeddings then have a cosine of 0.95, and classifiers lose about 3 points


class Values(Task):
    """Without quantities, each output is one."""

    kinds, outputs_used = (VALUES,), None
    formats: ClassVar = {"error": ("error", "{:.2%}"), "same_decisions": ("same decisions", "{:.2f}%")}

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str]:
        return VALUES, f"{some(map(str, signs.shapes), 6)} for each item, scored by the error against the float model's"

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import RelativeLoss

        return RelativeLoss(self.quantities)

    def compared(self, outputs: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Each quantity, in the form in which it is judged."""
        floats = [x for x in outputs if x.dtype.kind == "f"]
        return [each.of(floats) for each in self.quantities] or floats

    @property
    def _probabilities(self) -> list[int]:
        return [n for n, each in enumerate(self.quantities) if each.squashing in ("Sigmoid", "Softmax")]

    def numbers(self, outputs: Sequence[NDArray[Any]], count: int) -> Floats:
        """After the quantities come the decisions, which are whether each probability is above one half."""
        parts = [x.reshape(count, x.size // count) for x in self.compared(outputs)]
        return sketch(parts + [(parts[n] > 0.5).astype(np.float32) for n in self._probabilities])

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        read, found = self._counts(kept)
        if reference is None:
            return found
        distances, by_output = compare(kept[read], reference[read]), dict[int, float]()
        quantities = self.quantities or list(map(Quantity, range(len(distances))))
        pairs = [(quantity, each.relative) for quantity, each in zip(quantities, distances, strict=False)]
        for quantity, error in pairs:
            by_output[quantity.output] = max(error, by_output.get(quantity.output, 0))
        named = {quantity.name: error for quantity, error in pairs}
        if decisions := [x for x in distances[len(quantities) :] if min(x.true_mean, 1 - x.true_mean) > _RAREST]:
            worst = max(decisions, key=lambda each: each.mean_square)
            found |= {"same_decisions": 100 * (1 - min(1, worst.mean_square)), "above_half": 100 * worst.true_mean}
        return found | {"error": max(named.values()), "errors": list(by_output.values()), "quantities": named}

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        error, named = after["error"], after.get("quantities", {})
        text = f"On {inputs}, the squared error against the float model is {error:.2%} of what varies between them."
        if len(named) > 1:
            parts = "; ".join(f"{named[name]:.2%} in {name}" for name in sorted(named, key=lambda x: -named[x])[:6])
            text += f" That is the largest of its parts: {parts}."
        if "same_decisions" in after:
            text += (
                f" Of its probabilities, {after['same_decisions']:.2f}% are on the same side of one half as the float "
                f"model's, of which {after['above_half']:.3g}% are above it."
            )
        text += " Check it by your own task's measure too."
        return Verdict("relative error", 100 * error, f"error {error:.2%}", text, error > LARGE_ERROR)

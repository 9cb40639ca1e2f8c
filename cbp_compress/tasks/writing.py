"""What the tasks of models that generate have in common. Such a model is judged in two ways.

It is *scored* on tokens that it is given: by the KL divergence of its next token from the float model's, by how often
its likeliest is the same, and by the perplexity, exp(−mean log p). And it *writes* by itself, where errors add up and
it may fall into a loop.
"""

import math
from collections.abc import Mapping
from itertools import count
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.generation import Tokens, loop_in
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.scoring import Predict
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.errors import InputError
from cbp_compress.packing.generator import Generator
from cbp_compress.tasks.task import Example, Figures, Kept, Outputs, Task, Verdict, side_by_side

if TYPE_CHECKING:
    from cbp_compress.tasks.losses import Loss

# An item's row has these sums over its scored tokens, the length of its prompt, and then what the model wrote.
_SCORED, _DIVERGENCE, _AGREED, _SURPRISE, _PROMPT, _WRITTEN = range(6)
_TEMPERATURE = 1.3  # a little above 1, since a vocabulary's long tail would soon outweigh the likely tokens
_LARGE_DIVERGENCE, _RUINOUS_DIVERGENCE = 0.25, 0.7  # a token: the perplexity is then over a quarter higher, or twice
_CHANCE_LOOPS = 2.0  # standard deviations: a small model loops by itself, and any change moves some loops elsewhere


def _log_softmax(logits: Floats) -> Floats:
    shifted = logits - logits.max(1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(1, keepdims=True)))


class Writing(Task):
    formats: ClassVar = {
        "divergence": ("divergence", "{:.4f}"),
        "same_next_token": ("same token", "{:.2f}%"),
        "loops": ("loops", "{:d}"),
    }
    writings: ClassVar[float] = math.inf  # the items that a model writes for, beside being scored
    writing_tokens: ClassVar[int | None] = None  # the most for each, if that is fewer than `predict` may write

    @property
    def writing_source(self) -> WritingSource:
        assert isinstance(self.source, WritingSource)
        return self.source

    def loss(self) -> "Loss":
        from cbp_compress.tasks.losses import PositionLoss

        return PositionLoss(_TEMPERATURE)

    def _scores(self, outputs: Outputs, inputs: tuple[NDArray[Any], ...]) -> list[float]:
        source, tokens = self.writing_source, inputs[-1][0]
        ends = np.flatnonzero(np.isin(tokens, source.form.ends if source.form.start else ()))
        first, last = max(1, len(source.form.start)), next(iter(ends), len(tokens) - 1)
        if not source.teacher or last < first:
            return [0.0] * _PROMPT
        own, true = (_log_softmax(model(*inputs)[0][0, first - 1 : last]) for model in (outputs, source.teacher()))
        surprise = -own[np.arange(len(own)), tokens[first : last + 1]].sum()
        return [len(own), (np.exp(true) * (true - own)).sum(), (own.argmax(1) == true.argmax(1)).sum(), surprise]

    def predictor(self, outputs: Outputs) -> Predict:
        """Of one item at a time. A torch model has no cache, so it is only scored."""
        source, numbers = self.writing_source, count()

        def predict(*inputs: NDArray[Any]) -> Floats:
            row, prompt = self._scores(outputs, inputs), source.prompt_in(inputs[-1][0].tolist())
            if not (isinstance(outputs, Generator) and next(numbers) < self.writings):
                return np.array([[*row, 0]])
            length = len(prompt) + (self.writing_tokens or source.new_tokens)
            return np.array([[*row, len(prompt), *outputs.write(inputs[:-1], [prompt], length)[0]]])

        return predict

    def written_in(self, row: Any) -> Tokens:
        return [int(x) for x in row[_WRITTEN + int(row[_PROMPT]) :] if x != self.unread]

    def has_written(self, kept: Kept) -> NDArray[np.bool_]:
        return np.asarray(kept[:, _PROMPT] > 0)

    def perplexity(self, kept: Kept) -> float | None:
        return math.exp(kept[:, _SURPRISE].sum() / scored) if (scored := kept[:, _SCORED].sum()) else None

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found, scored, written = self._counts(kept)[1], int(kept[:, _SCORED].sum()), kept[self.has_written(kept)]
        if reference is not None and scored:
            divergence, agreed = (float(kept[:, column].sum()) / scored for column in (_DIVERGENCE, _AGREED))
            found |= {"tokens": scored, "divergence": max(0.0, divergence), "same_next_token": 100 * agreed}
        if len(written):
            found |= {"written": len(written), "loops": sum(bool(loop_in(self.written_in(x))) for x in written)}
        return found

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        figure = "agreement on the next token"
        if not after.get("tokens"):
            return Verdict(figure, None, "not measured", f"The {inputs} are too short to have a next token.", True)
        same, divergence = after["same_next_token"], after["divergence"]
        headline = f"the same next token {same:.1f}% of the time, and a divergence of {divergence:.3f}"
        text = f"On {after['tokens']:,} tokens of {inputs}, it has {headline} from the float model."
        return self.with_loops(
            Verdict(figure, 100 - same, headline, text, divergence > _LARGE_DIVERGENCE), before, after
        )

    def with_loops(self, verdict: Verdict, before: Figures, after: Figures) -> Verdict:
        if not (loops := after.get("loops")):
            return verdict
        is_new = loops - before["loops"] > _CHANCE_LOOPS * math.sqrt(before["loops"])
        text = f"It {'has begun to repeat' if is_new else 'repeats'} itself in {loops} of {after['written']} outputs"
        return verdict.adding(f"{text}, and the float model does in {before['loops']}.", is_new)

    def beyond_the_data(self, before: Figures, after: Figures, inputs: str) -> tuple[str, bool]:
        return Writing.verdict(self, before, after, inputs).headline, after.get("divergence", 0) > _RUINOUS_DIVERGENCE

    def examples_in(self, true: Kept, own: Kept, items: Any) -> list[Example]:
        source, places = self.writing_source, np.flatnonzero(self.has_written(true) & self.has_written(own))
        prompts = [source.decoded([int(x) for x in own[n, _WRITTEN:][: int(own[n, _PROMPT])]]) for n in places]
        given = [prompt or items.items[n][0] for prompt, n in zip(prompts, places, strict=True)]
        return side_by_side(
            given, *([source.decoded(self.written_in(x)) for x in each[places]] for each in (true, own))
        )

    def completion(self, model: Outputs, given: Any, prompt: Tokens, most: int | None) -> dict[str, Any]:
        """With a note if the model was stopped before it had ended."""
        assert isinstance(model, Generator)
        form, source = self.writing_source.form, self.writing_source
        if not 0 < len(prompt) < form.most_tokens:
            raise InputError(f"A prompt has {len(prompt):,} tokens. Give from 1 to {form.most_tokens - 1:,}.")
        (row,) = model.write(given, [prompt], len(prompt) + (most or source.new_tokens))
        # By itself, a first token may lose its space.
        text, stopped = source.decoded(row)[len(source.decoded(prompt)) :], len(row) - len(prompt)
        return {"completion": text, "cut": None if row[-1] in form.ends else f"It was stopped after {stopped} tokens."}

    @staticmethod
    def completion_lines(prediction: Mapping[str, Any]) -> list[str]:
        return list(prediction["completion"].split("\n")) if "completion" in prediction else []

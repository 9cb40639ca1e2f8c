"""Models whose first output is a waveform, such as voices and denoisers. That output is judged by its spectra. The main
figure is 100 × the largest relative error, as for any other model."""

import io
import math
import wave
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.outputs import AUDIO
from cbp_compress.tasks.quantities import Quantity
from cbp_compress.tasks.sketch import compare
from cbp_compress.tasks.spectra import WAVEFORM, spectra
from cbp_compress.tasks.task import Example, Figures, Kept, Signs, Verdict, data_uri
from cbp_compress.tasks.values import Values

_FEWEST_SAMPLES, _SHORTEST_CHUNK, _MOST_CHANNELS = 4096, 128, 2
_LOUDEST, _LEAST_SMOOTHNESS, _FEWEST_CROSSINGS = 2.0, 0.3, 0.005  # of sound: it lies about 0, and swings through that
_AUDIBLE = 4.0  # dB
_LONGEST_EXAMPLE = 20  # seconds
USUAL_RATE = 16_000


def is_a_waveform(y: NDArray[Any], is_a_stream: bool) -> bool:
    """One item's output. A stream's has its calls along the first axis."""
    sides = sorted(y.shape[is_a_stream:]) or [0]
    if y.size < _FEWEST_SAMPLES or sides[-1] < _SHORTEST_CHUNK or math.prod(sides[:-1]) > _MOST_CHANNELS:
        return False
    x = y.ravel().astype(np.float64)
    swings = abs(x.mean()) < 0.2 * x.std() and np.mean(x[1:] * x[:-1] < 0) > _FEWEST_CROSSINGS
    return bool(swings and np.abs(x).max() <= _LOUDEST and x[1:] @ x[:-1] > _LEAST_SMOOTHNESS * x @ x)


class Audio(Values):
    kinds, examples_shown = (AUDIO,), 3
    formats: ClassVar = {"spectral_error": ("spectral error", "{:.2f} dB")}

    def __post_init__(self) -> None:
        others = [each for each in self.quantities if each.output]
        object.__setattr__(self, "quantities", [Quantity(0, WAVEFORM), *others])

    @classmethod
    def detect(cls, signs: Signs) -> tuple[str, str] | None:  # type: ignore[override]
        is_audio = signs.values and signs.values[0].ndim > 1 and is_a_waveform(signs.values[0][0], signs.is_a_stream)
        return (
            (AUDIO, "a waveform, which is judged by its spectra. --output all judges its samples") if is_audio else None
        )

    def compared(self, outputs: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        samples, *others = super().compared(outputs)
        return [spectra(samples.reshape(len(samples), -1)), *others]

    def figures(self, kept: Kept, items: object = None, reference: Kept | None = None) -> Figures:
        found = super().figures(kept, items, reference)
        if reference is None:
            return found
        return found | {"spectral_error": 10 / math.log(10) * math.sqrt(compare(kept, reference)[0].mean_square)}

    def verdict(self, before: Figures, after: Figures, inputs: str) -> Verdict:
        verdict, decibels = super().verdict(before, after, inputs), after["spectral_error"]
        text = (
            f"On {inputs}, its spectra differ from the float model's by {decibels:.2f} dB, with the same random draws."
        )
        if others := list(after["quantities"].items())[1:]:
            text += f" Its other values have a relative error of up to {max(x for _, x in others):.2%}."
        text += " Listen to both in the report."
        return replace(
            verdict, headline=f"{decibels:.2f} dB", text=text, warning=verdict.warning or decibels > _AUDIBLE
        )

    def example(
        self, inputs: Sequence[NDArray[Any]], true: Sequence[NDArray[Any]], own: Sequence[NDArray[Any]]
    ) -> Example:
        rate, sounds = self.rate or USUAL_RATE, {}
        for title, outputs in (("The float model", true), ("The exported one", own)):
            with wave.open(file := io.BytesIO(), "wb") as sound:
                sound.setparams((1, 2, rate, 0, "NONE", ""))
                sound.writeframes(
                    (outputs[0].ravel()[: _LONGEST_EXAMPLE * rate].clip(-1, 1) * 32767).astype("<i2").tobytes()
                )
            sounds[title + f", at an assumed {rate:,} Hz" * (not self.rate)] = data_uri("audio/wav", file.getvalue())
        return sounds

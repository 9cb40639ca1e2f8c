"""The source of a model that has a tokenizer, from what its run or its file says."""

from collections.abc import Callable

from cbp_compress.data.generation import GenerationForm, Writer
from cbp_compress.data.sound import SoundForm
from cbp_compress.data.sources.clips import ClipSource, SpeechSource
from cbp_compress.data.sources.prompts import PromptSource, TextToTextSource
from cbp_compress.data.sources.texts import TextSource
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.data.texts import MOST_TOKENS, TextForm, Tokenizer

Tokenized = TextSource | ClipSource | WritingSource


def tokenized_source(
    tokenizer: str,
    text: TextForm | None,
    inputs: tuple[str, ...],
    generation: GenerationForm | None = None,
    sound: SoundForm | None = None,
    teacher: Callable[[], Writer] | None = None,
) -> Tokenized:
    """`tokenizer` is the text of tokenizer.json."""
    names = TextToTextSource.encoder_inputs if generation else inputs
    native = Tokenizer(tokenizer, text or TextForm(MOST_TOKENS), names)
    if not generation:
        return ClipSource(native, sound) if sound else TextSource(native)
    if sound:
        return SpeechSource(native, generation, teacher, sound)
    return (TextToTextSource if generation.start else PromptSource)(native, generation, teacher)

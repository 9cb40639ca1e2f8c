"""Recordings, for models that transcribe them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from cbp_compress.data.generation import LANGUAGE, Tokens
from cbp_compress.data.images import Indices
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.rough_sound import ROUGH, roughened
from cbp_compress.data.sound import Clips, SoundForm, Window, chirps
from cbp_compress.data.sources.source import Arrays, Chunk, Parsed, Source
from cbp_compress.data.sources.writing import WritingSource
from cbp_compress.data.texts import Tokenizer, checksum
from cbp_compress.errors import InputError, suggest
from cbp_compress.progress import Report

_HOW_TO_GIVE = "a folder of WAV, FLAC, Ogg or MP3 files"
_HOW_TO_LABEL = "List them in a metadata.csv"
_CROP_SECONDS, _MOST_CROPS = 5, 2048
_WRITTEN_AT_ONCE, _LESSON_TOKENS, _JUDGED = 8, 160, 8
# Off its usual track a model is unsure, and drawing shows more of what it may then write. It is also how it comes to a
# timestamp, whose probability is spread over many tokens.
_TEMPERATURE = 0.6
_COMMON_LANGUAGES = 32  # Whisper lists them by their hours of training, and hardly knows the last ones
TIMESTAMPS, OTHER_LANGUAGES = "clips with timestamps", "clips that are written down in other languages"
_TURNS = ("", ROUGH, TIMESTAMPS, ROUGH, OTHER_LANGUAGES, "", ROUGH)


def _judged(clips: Clips) -> Any:
    return clips.items[:: len(clips) // _JUDGED + 1]


def _heard(sound: SoundForm, window: Window, rng: np.random.Generator | None) -> Floats:
    """With `rng`, it is roughened."""
    return roughened(sound.read(window), sound.rate, rng)[: sound.samples] if rng else sound.read(window)


def _parsed(sound: SoundForm, arguments: Sequence[str]) -> Iterator[Parsed]:
    """All are read before any is transcribed, so that a bad one is known early."""
    return iter([({"audio": path}, list(sound.windows(Path(path))), ()) for path in arguments])


@dataclass(frozen=True)
class ClipSource(Source):
    """For a model that gives each frame a token."""

    tokenizer: Tokenizer
    sound: SoundForm
    takes, noun, how_to_give, how_to_label = "sound", "clips", _HOW_TO_GIVE, _HOW_TO_LABEL

    def taken(self, data: Any) -> Any:
        return super().taken(data).of(self.sound)

    def given(self, window: Window, rng: np.random.Generator | None = None) -> Arrays:
        return (self.sound.features(_heard(self.sound, window, rng))[None],)

    def batches(self, clips: Any, wanted: Sequence[int]) -> Iterator[Chunk]:
        return (([index], self.given(clips.items[index]), []) for index in wanted)

    def example(self) -> Arrays:
        return (np.stack(list(map(self.sound.features, chirps(self.sound.rate, self.sound.rate)))),)

    def probes(self, clips: Any, readable: Sequence[int]) -> Arrays:
        return (self.given(clips.items[readable[0]])[0][:, : _CROP_SECONDS * self.sound.rate],)

    @property
    def free_axes(self) -> tuple[tuple[int, int], ...]:
        return ((0, 1),)

    def metadata(self) -> dict[str, Any]:
        return {"sound": self.sound, "inputs": ("input_values",), "tokenizer_crc32": checksum(self.tokenizer.source)}

    def record(self) -> dict[str, Any]:
        return self.metadata() | {"sound": asdict(self.sound)}

    def for_fitting(self, clips: Any, chosen: Indices) -> Sequence[Arrays]:
        """The recordings are joined, and cut into crops of one length, which can be batched. Every other one is
        rough."""

        def crops() -> Iterator[Floats]:
            waiting, rng = np.zeros(0, np.float32), np.random.default_rng(chosen)
            for number, window in enumerate(clips.items[chosen]):
                waiting = np.concatenate([waiting, self.given(window, rng if number % 2 else None)[0][0]])
                while len(waiting) >= length:
                    yield waiting[:length]
                    waiting = waiting[length:]

        seconds = min(_CROP_SECONDS, sum(window.seconds for window in clips.items[chosen]) / 3)
        length = max(len(self.sound.features(np.ones(1, np.float32))), int(seconds * self.sound.rate))
        return [(crop,) for crop in islice(crops(), _MOST_CROPS)]

    def beyond_the_data(self, clips: Any) -> dict[str, list[Arrays]]:
        """Batches to judge by, under what the verdict calls them."""
        rng = np.random.default_rng(0)
        return {ROUGH: [self.given(window, rng) for window in _judged(clips)]}

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        return _parsed(self.sound, arguments)


@dataclass(frozen=True)
class SpeechSource(WritingSource):
    """For Whisper, whose prompt names the language and says whether to write timestamps."""

    sound: SoundForm
    takes, noun, how_to_give, how_to_label = "sound", "clips", _HOW_TO_GIVE, _HOW_TO_LABEL
    encoder_inputs, lessons_a_batch, most_lessons = ("input_features",), 2, 320
    new_tokens: ClassVar[int] = 448  # a window of fast speech in some scripts needs all that the model has

    def taken(self, data: Any) -> Any:
        return super().taken(data).of(self.sound)

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"sound": self.sound}

    def given(self, item: Window, rng: np.random.Generator | None = None) -> Arrays:
        return (self.sound.features(_heard(self.sound, item, rng))[None],)

    def example(self) -> Arrays:
        features = map(self.sound.features, chirps(self.sound.samples // 4, self.sound.rate))
        return np.stack(list(features)), np.array([[*self.prompt_for(None), 1, 2, 3]] * 2)

    def prompt_for(self, language: str | None) -> Tokens:
        """With "" the model names the language, and with None it is the first that it knows."""
        languages = self.form.languages
        if language and language.lower() not in languages:
            known = f"Give a code such as {', '.join(islice(languages, 4))}" if languages else "Leave --language out"
            raise InputError(f"The model has no language '{language}'.{suggest(language, languages)} {known}.")
        token = min(languages.values(), default=0) if language is None else languages.get(language.lower(), LANGUAGE)
        return [token if x == LANGUAGE else x for x in self.form.start]

    def _joined(self, clips: Clips, order: Iterator[int], rng: np.random.Generator, way: str) -> Arrays:
        """Several short recordings, since a window costs the same however much of it is silence."""
        parts, wanted = list[Floats](), rng.uniform(0.3, 1) * self.sound.samples
        while sum(map(len, parts)) < wanted:
            parts.append(_heard(self.sound, clips.items[next(order)], rng if way == ROUGH else None))
        return (self.sound.features(np.concatenate(parts)[: self.sound.samples])[None],)

    def _taught(self, way: str, windows: Callable[[str], Arrays], count: int, rng: np.random.Generator) -> list[Arrays]:
        prompts = [list(self.form.start)] * count
        if way == TIMESTAMPS:
            prompts = [[*prompt[:-1], self.form.first_timestamp] for prompt in prompts]
        if way == OTHER_LANGUAGES:
            others = sorted(self.form.languages, key=self.form.languages.__getitem__)[1:_COMMON_LANGUAGES]
            prompts = [self.prompt_for(str(language)) for language in rng.choice(others, count)]
        temperature = _TEMPERATURE if way in (TIMESTAMPS, OTHER_LANGUAGES) else 0.0
        return self.taught([windows(way) for _ in prompts], prompts, _LESSON_TOKENS, temperature)

    def _has(self, way: str) -> bool:
        return {TIMESTAMPS: self.form.first_timestamp > 0, OTHER_LANGUAGES: len(self.form.languages) > 1}.get(way, True)

    def lessons(self, items: Any, rng: np.random.Generator) -> Iterator[list[Arrays]]:
        """Each recording is heard up to four times, in other company."""
        order = (index for _ in count() for index in rng.permutation(len(items)))
        windows = 4 * sum(window.seconds for window in items.items) * self.sound.rate / self.sound.samples
        for way in islice(cycle(filter(self._has, _TURNS)), len(_TURNS) + int(windows / _WRITTEN_AT_ONCE)):
            yield self._taught(way, partial(self._joined, items, order, rng), _WRITTEN_AT_ONCE, rng)

    def beyond_the_data(self, items: Any) -> dict[str, list[Arrays]]:
        windows, rng = cycle(_judged(items)), np.random.default_rng(0)

        def given(way: str) -> Arrays:
            return self.given(next(windows), rng if way == ROUGH else None)

        ways = filter(self._has, (ROUGH, TIMESTAMPS, OTHER_LANGUAGES))
        return {way: self._taught(way, given, _JUDGED, rng) for way in ways}

    def parse(self, arguments: Sequence[str], report: Report) -> Iterator[Parsed]:
        return _parsed(self.sound, arguments)

"""Recordings, their windows, and how a window becomes a network's input. Whisper's is a log-mel spectrogram:

    (max(s, max(s) - 8) + 4) / 4,    s = log10(mel filters × |STFT|²)

A recording that is longer than a window is cut in its pauses, so that each sample is in exactly one window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from cbp_compress.data.images import Indices
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError, first_line

_LAST_SHARE, _PAUSE = 1 / 3, 0.3  # a window ends in the quietest so many seconds of its last part
_FEWEST_SECONDS = 0.1  # a shorter recording is filled up, since a network's first convolutions need more
_MOST_SAMPLES, _MOST_MELS = 1 << 24, 1024
_BLOCK_SECONDS = 1


def speech_library(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError):
        raise InputError(f"Speech needs this package's extra 'transformers'. Run: pip install {name}") from None


def _slaney_hertz(mels: Any) -> Any:
    """Slaney's scale is linear up to 1 kHz, which is 15 mels, and logarithmic above."""
    return np.where(mels < 15, mels * 200 / 3, 1000 * 6.4 ** ((mels - 15) / 27))


def chirps(count: int, rate: int) -> Floats:
    """Two made-up sounds of so many samples, to try a model on."""
    seconds, rng = np.arange(count) / rate, np.random.default_rng(0)
    tones = [np.sin(pitch * seconds * (1 + seconds)) * np.sin(9 * seconds) for pitch in (900, 2000)]
    return np.asarray(0.3 * np.array(tones) + rng.normal(0, 0.01, (2, count)), np.float32)


class Window(NamedTuple):
    """Of a recording, in its own frames."""

    path: Path
    start: int
    end: int
    rate: int

    @property
    def seconds(self) -> float:
        return (self.end - self.start) / self.rate


def _blocks(path: Path) -> Iterator[tuple[Floats, int]]:
    """In one channel, with their rate. An MP3's header may misstate its length, so it is read to its end."""
    soundfile = speech_library("soundfile")
    try:
        with path.open("rb") as file, soundfile.SoundFile(file) as sound:
            while len(block := sound.read(_BLOCK_SECONDS * sound.samplerate, "float32", always_2d=True)):
                if not np.isfinite(block).all():
                    raise ValueError("it holds NaN or infinity")
                yield block.mean(1), sound.samplerate
    except (OSError, ValueError, soundfile.SoundFileError) as error:
        cause = getattr(error, "error_string", None) or getattr(error, "strerror", None) or first_line(error)
        raise InputError(f"{path} cannot be read as sound ({cause}). Give a WAV, FLAC, Ogg or MP3 file.") from error


@dataclass(frozen=True)
class SoundForm:
    """What a file says of its sound."""

    rate: int
    samples: int  # the most in a window
    mels: int = 0  # with none, the network takes the samples
    hop: int = 0
    fft: int = 0
    normalised: bool = False  # to a mean of 0 and a variance of 1

    def __post_init__(self) -> None:
        sizes = [self.rate, self.samples, *([self.mels, self.hop, self.fft] if self.mels else [])]
        if not all(isinstance(x, int) and 0 < x <= _MOST_SAMPLES for x in sizes) or self.mels > _MOST_MELS:
            raise InputError("The model's settings for sound are not valid. Check its preprocessor_config.json.")

    def __str__(self) -> str:
        features = f"{self.mels} mel bands" if self.mels else "samples"
        return f"sound at {self.rate:,} Hz, as {features}, in windows of up to {self.samples / self.rate:g} s"

    def windows(self, path: Path) -> Iterator[Window]:
        waiting, start, rate = np.zeros(0, np.float32), 0, 0
        for block, rate in _blocks(path):
            waiting, most = np.concatenate([waiting, block]), self.samples * rate // self.rate
            while len(waiting) > most:
                first, pause = int(most * (1 - _LAST_SHARE)), max(1, int(min(_PAUSE * rate, _LAST_SHARE * most / 2)))
                energy = np.square(waiting[first:most], dtype=np.float64).cumsum()
                cut = first + int((energy[pause:] - energy[:-pause]).argmin()) + pause // 2
                yield Window(path, start, start + cut, rate)
                waiting, start = waiting[cut:], start + cut
        if not len(waiting):
            raise InputError(f"{path} holds no sound. Leave it out.")
        yield Window(path, start, start + len(waiting), rate)

    def read(self, window: Window) -> Floats:
        """In one channel, at the model's rate."""
        with window.path.open("rb") as file:
            frames = speech_library("soundfile").read(file, -1, window.start, window.end, "float32", True)[0]
        samples: Floats = speech_library("soxr").resample(frames.mean(1), window.rate, self.rate)
        return samples[: self.samples]

    @cached_property
    def _filters(self) -> Floats:
        """Triangles of equal area."""
        highest = self.rate / 2
        top = 15 + 27 * math.log(highest / 1000, 6.4) if highest > 1000 else highest * 3 / 200
        edges = _slaney_hertz(np.linspace(0, top, self.mels + 2))
        hertz, corners = np.linspace(0, highest, self.fft // 2 + 1), (edges[n : n + 3] for n in range(self.mels))
        return np.array([np.interp(hertz, x, [0, 2 / (x[2] - x[0]), 0]) for x in corners], np.float32)

    def features(self, samples: Floats) -> Floats:
        if self.normalised:
            samples = (samples - samples.mean()) / np.sqrt(samples.var() + 1e-7)
        if not self.mels:
            return np.pad(samples, (0, max(0, int(_FEWEST_SECONDS * self.rate) - len(samples))))
        padded = np.pad(np.pad(samples, (0, self.samples - len(samples))), self.fft // 2, "reflect")
        frames = np.lib.stride_tricks.sliding_window_view(padded, self.fft)[:: self.hop][:-1]
        power = np.abs(np.fft.rfft(frames * np.hanning(self.fft + 1)[:-1])).astype(np.float32) ** 2
        logarithms = np.log10(np.maximum(self._filters @ power.T, 1e-10))
        return np.asarray((np.maximum(logarithms, logarithms.max() - 8) + 4) / 4, np.float32)


@dataclass(frozen=True, eq=False)
class Clips:
    items: Any  # an array of windows. Those of one recording follow each other.
    transcripts: dict[Path, str] | None = None
    labels: None = None

    @classmethod
    def of(cls, windows: list[Window], transcripts: dict[Path, str] | None = None) -> Self:
        return cls(np.fromiter(windows, object, len(windows)), transcripts)

    def __len__(self) -> int:
        return len(self.items)

    def subset(self, indices: Indices) -> Self:
        return replace(self, items=self.items[indices])

    def recordings(self) -> list[list[int]]:
        """The windows of each."""
        return [list(run) for _, run in groupby(range(len(self)), lambda index: self.items[index].path)]

"""Makes a recording harder to understand, as another speaker, room and microphone would:

    y = equaliser(x at another speed + its echo) + noise

A model is sure of clean speech, and is then hardly moved by errors in its weights. Fitted to that alone, it loses far
more on real recordings than its own data shows.
"""

import numpy as np

from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.sound import speech_library

ROUGH = "clips with noise and echo"
# Each is drawn between its two ends. They leave speech that a person follows with ease.
_SPEED = 0.9, 1.15
_ECHO_SECONDS, _ECHO_DECIBELS = (0.1, 0.6), (-15, 0)  # until it has faded by 60 dB, and against the direct sound
_NOISE_DECIBELS = -35, -12
_BANDS, _BAND_DECIBELS = 8, 6.0  # of an equaliser, and the deviation of each band


def _equalised(x: Floats, rng: np.random.Generator, fall: float = 0.0) -> Floats:
    """With a mean square of 1. From the lowest band to the highest, it loses `fall` decibels."""
    spectrum, bands = np.fft.rfft(x), rng.normal(0, _BAND_DECIBELS, _BANDS) - np.linspace(0, fall, _BANDS)
    decibels = np.interp(np.sqrt(np.linspace(0, 1, len(spectrum))), np.linspace(0, 1, _BANDS), bands)
    y = np.fft.irfft(spectrum * 10 ** (decibels / 20), len(x))
    return np.asarray(y / np.sqrt(np.square(y).mean() + 1e-30), np.float32)


def roughened(samples: Floats, rate: int, rng: np.random.Generator) -> Floats:
    """As loud as it was."""
    x = speech_library("soxr").resample(np.append(samples, samples[-1:]), rate * rng.uniform(*_SPEED), rate)
    fading = np.logspace(0, -3, int(rate * rng.uniform(*_ECHO_SECONDS)))
    echo, size = rng.normal(size=len(fading)) * fading, len(x) + len(fading)
    echo *= 10 ** (rng.uniform(*_ECHO_DECIBELS) / 20) / np.linalg.norm(echo)
    heard = _equalised(x + np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(echo, size), size)[: len(x)], rng)
    noise = _equalised(rng.standard_normal(len(x), np.float32), rng, fall=rng.uniform(0, 30))
    mixed = heard + noise * 10 ** (rng.uniform(*_NOISE_DECIBELS) / 20)
    return np.asarray(mixed * np.sqrt(np.square(samples).mean()), np.float32)

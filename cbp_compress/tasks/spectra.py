"""What is heard of a waveform: the logarithm of its power in each of 64 mel bands, frame by frame.

Two waveforms that sound alike may differ in every sample, since hearing knows little of phase.
"""

from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T", bound=Any)  # an array or a tensor

WAVEFORM = "Waveform"  # as a quantity's squashing
_FRAME, _HOP, _BANDS = 1024, 256, 64
_NYQUIST = 11_025  # Hz, that the bands are laid out for. At another rate they move with it, which hardly matters.
_FLOOR = 1e-9  # of a band's power, where full scale has 1: it is below what 16 bits hold


@cache
def _bank() -> NDArray[np.float32]:
    """Triangles, as frequencies × bands. They are scaled so that the bands add up to the frame's mean square."""
    mels = np.log1p(np.linspace(0, _NYQUIST, _FRAME // 2 + 1) / 700)
    places = mels / mels[-1] * (_BANDS + 1) - 1
    triangles = np.clip(1 - np.abs(places[:, None] - np.arange(_BANDS)), 0, None)
    return np.asarray(triangles * 2 / _FRAME / np.square(np.hanning(_FRAME)).sum(), np.float32)


def spectra(x: T) -> T:
    """items × samples to items × frames × bands, in numpy or in torch."""
    if isinstance(x, np.ndarray):
        frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((0, 0), (_FRAME // 2,) * 2)), _FRAME, 1)[:, ::_HOP]
        heard: T = np.log(np.abs(np.fft.rfft(frames * np.hanning(_FRAME))) ** 2 @ _bank() + _FLOOR)
        return heard
    import torch

    from cbp_compress.transfers import sent_like

    pieces = torch.nn.functional.pad(x, (_FRAME // 2,) * 2).unfold(1, _FRAME, _HOP) * sent_like(x, np.hanning(_FRAME))
    power = torch.view_as_real(torch.fft.rfft(pieces)).square().sum(-1)
    return cast(T, (power @ sent_like(x, _bank()) + _FLOOR).log())

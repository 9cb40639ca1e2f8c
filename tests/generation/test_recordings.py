"""Recordings and their transcripts, as users save them."""

from itertools import pairwise

import numpy as np
import pytest
import soundfile
import transformers
from writing_models import sound, write_clips

from cbp_compress.data.folders.finding import find_data
from cbp_compress.data.rough_sound import roughened
from cbp_compress.data.sound import SoundForm
from cbp_compress.errors import InputError
from cbp_compress.progress import silent

FORM, TEXTS = SoundForm(16000, 16000), ["Good morning, all", "Grüße", "42"]


def clips_in(folder):
    return find_data(folder, None, silent, training=False, column=None).of(FORM).for_validation(0, ())


@pytest.mark.parametrize("mels", [80, 128])
def test_the_features_are_whispers(mels):
    samples = sound(2.3).astype(np.float32)
    theirs = transformers.WhisperFeatureExtractor(mels)(samples, sampling_rate=16000).input_features[0]
    np.testing.assert_allclose(SoundForm(16000, 480000, mels, 160, 400).features(samples), theirs, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "rate", "channels"), [("a.WAV", 8000, 1), ("a.flac", 44100, 6), ("a.ogg", 48000, 2), ("a.mp3", 22050, 2)]
)
def test_any_format_rate_and_channels_give_the_same_sound(tmp_path, name, rate, channels):
    soundfile.write(tmp_path / name, np.tile(sound(0.9, rate)[:, None], channels), rate)
    (window,) = clips_in(tmp_path).items
    assert np.corrcoef(FORM.read(window), sound(0.9))[0, 1] > 0.98


@pytest.mark.parametrize("seed", range(8))
def test_each_sample_of_a_long_recording_is_in_one_window(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rate, count = int(rng.choice([8000, 16000, 44100])), int(rng.integers(1, 200_000))
    soundfile.write(tmp_path / "a.flac", rng.uniform(-1, 1, count), rate)
    windows = list(FORM.windows(tmp_path / "a.flac"))
    assert (windows[0].start, windows[-1].end) == (0, count) and all(a.end == b.start for a, b in pairwise(windows))
    assert all(0 < x.seconds <= 1 and abs(len(FORM.read(x)) - x.seconds * 16000) <= 1 for x in windows)


def test_a_window_ends_in_a_pause(tmp_path):
    samples = np.random.default_rng(0).uniform(-1, 1, 24000)
    samples[11500:14500] = 0
    soundfile.write(tmp_path / "a.wav", samples, 16000)
    assert 11500 < next(FORM.windows(tmp_path / "a.wav")).end < 14500


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metadata.csv", 'file_name,text\n0.wav,"Good morning, all"\n1.wav,Grüße\n2.wav,42'),
        (
            "Metadata.CSV",
            "\ufeffMy clips\n\nText;Speaker;File\r\n42;c;2.WAV\r\nGrüße;b;1\r\n;;\r\nGood morning, all;a;0",
        ),
        ("metadata.csv", "0|Good morning, all\n1|Grüße\n2|42\n"),
        ("metadata.tsv", "path\tsentence\nC:\\x\\0.wav\tGood morning, all\n./1.wav\tGrüße\n2.wav\t42\n"),
    ],
)
def test_transcripts_as_they_are_saved(tmp_path, name, content):
    write_clips(tmp_path / "clips", 3, 0.1), (tmp_path / "clips" / name).write_bytes(content.encode())
    clips = clips_in(tmp_path / "clips")
    assert [clips.transcripts[window.path] for window in clips.items] == TEXTS


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("metadata.csv", "file_name,text\n0.wav,a b", "no transcript for 1.wav"),
        ("metadata.csv", "file_name,text\n0.wav,a b\n1.wav,c\n2.wav,d", "line 4: 2.wav does not exist"),
        ("metadata.csv", "file_name,text\n0.wav,a b\n1.wav,c\n0.wav,d", "named twice"),
        ("metadata.csv", "file_name,text\n0.wav,a, b\n1.wav,c", "line 2"),
        ("metadata.csv", "file_name,speaker\n0.wav,Ann\n1.wav,Bob", "no column of transcripts"),
        ("2.wav", "RIFF", "2.wav cannot be read as sound"),
        ("2.m4a", "", "Convert them"),
    ],
)
def test_nothing_is_left_out_in_silence(tmp_path, name, content, cause):
    write_clips(tmp_path / "clips", 2, 0.1), (tmp_path / "clips" / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        clips_in(tmp_path / "clips")


@pytest.mark.parametrize("seconds", [1 / 16000, 0.01, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_rough_clip_is_as_loud_and_about_as_long(seconds, seed):
    clean = np.float32(sound(seconds, seed=seed))
    rough, again = (roughened(clean, 16000, np.random.default_rng(seed)) for _ in range(2))
    assert np.array_equal(rough, again) and 0.85 * len(clean) - 1 <= len(rough) <= 1.12 * len(clean) + 2
    assert rough.std() == pytest.approx(clean.std(), rel=0.2) or seconds < 1
    assert not roughened(0 * clean, 16000, np.random.default_rng(seed)).any()

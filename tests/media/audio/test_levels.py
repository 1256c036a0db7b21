import numpy as np
import pytest
import soundfile

from deeptest_cli.media.contract import ReadOptions, read
from tests.samples import placed, signal

RNG = np.random.default_rng(0)
VOICE = signal(seconds=2, rate=48_000)
HISS = RNG.normal(0, 0.1, (len(VOICE), 8))
CALL = 0.1 * np.sin(2 * np.pi * 20_000 / 48_000 * np.arange(len(VOICE)))


def heard(samples, rate=48_000, at=16_000):
    soundfile.write(placed("a.wav"), samples, rate, "FLOAT")
    sound = read("audio", placed("a.wav"), ReadOptions())
    for _ in range(2):  # windows are cut on a second pass, which must count nothing twice
        list(sound.blocks(at))
    return sound


@pytest.mark.parametrize(("before", "after"), [(0, 0), (10, 0), (0, 70_000), (140_000, 200_000)])
def test_offset_loudness_and_padding_follow_their_definitions(before, after):
    body = VOICE - 0.05
    body[1000:80_000] = 0  # a pause is not padding
    samples = np.pad(body, (before, after)).astype(float)
    meta, rms = heard(np.column_stack([samples, samples])).meta, np.sqrt(np.mean(samples**2))
    assert meta["dc_offset"] == pytest.approx(-samples.mean() / rms)
    assert meta["loudness"] == pytest.approx(20 * np.log10(rms))
    assert meta["zero_padding"] == (before + after) / len(samples)


def test_silence_has_finite_levels_and_no_note():
    sound = heard(np.zeros((100_000, 2)))
    assert [sound.meta[name] for name in ("dc_offset", "loudness", "zero_padding")] == [0, -150, 1]
    assert sound.notes == ()


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (CALL, "above 8 kHz"),
        (CALL + 0.3 * VOICE + 0.4, "above 8 kHz"),
        (np.column_stack([VOICE, -VOICE]), "opposite phase"),
        (np.column_stack([VOICE, -0.5 * VOICE]) + 0.4, "opposite phase"),
    ],
)
def test_losing_most_of_the_energy_is_noted(samples, words):
    (note,) = heard(samples).notes
    assert words in note


@pytest.mark.parametrize(
    "samples", [VOICE + 0.3 * CALL, np.column_stack([VOICE, 0 * VOICE]), HISS[:, 0] * 1e-4, np.full(9000, 0.5), [0.5]]
)
def test_ordinary_sound_gets_no_note(samples):
    assert heard(samples).notes == ()


@pytest.mark.parametrize("channels", [2, 8])
def test_unrelated_channels_are_not_taken_for_opposite_phase(channels):
    assert heard(HISS[:, :channels], 16_000).notes == ()

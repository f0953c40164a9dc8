"""A burst of samples, reduced to one of the numbers that condition monitoring trends.

Every feature is taken about the burst's mean, so gravity and a sensor's bias drop out.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from agent.events import UnusableError
from plant.arrays import Floats

FEWEST_SAMPLES, MOST_SAMPLES = 8, 1 << 20
VELOCITY_BAND = (10.0, 1000.0)
"""In Hz: the usual band for the overall vibration of machines above 600 rpm."""
RATIOS = ("crest_factor", "kurtosis")
_SETTLING = 3
"""So many cycles of a filter's lowest frequency are dropped at each end, where it rings."""
_TAPERED = 0.25
"""The share of a burst, at both ends together, that weighs less than its middle."""
_ENOUGH_CYCLES = 5
"""With fewer of the band's lowest frequency, the blur of its edge spans 40% of that frequency."""
_AT_RAIL = 1e-4
"""The share of a converter's span within which a sample is at its end."""

Rails = tuple[float, float] | None
"""The least and the greatest sample that the device can send, if they are known."""


def check_alive(samples: Floats, rails: Rails) -> None:
    """A dead or railed sensor shows no swing, which would read as the best of health."""
    if not np.ptp(samples):
        detail = f"every sample is {samples[0]:g}, so the sensor is dead or railed"
        raise UnusableError("bad_waveform", detail)
    for rail in rails or ():
        # Unsigned samples of a quiet machine may well lie near 0.
        if rail and (abs(samples - rail) <= _AT_RAIL * abs(rail)).mean() >= 0.99:
            raise UnusableError("bad_waveform", f"the sensor is railed at {rail:g}")


def cautions(
    samples: Floats, rails: Rails, rate: float | None, band: Sequence[float] | None
) -> Iterator[str]:
    """Why a burst's feature may be off, though it counts."""
    levels, counts = np.unique(samples, return_counts=True)
    # Even a coarsely rounded sine has under 2.5 times as many samples at its top as just below.
    clipped = sum(
        int(counts[end])
        for end, inner in ((0, 1), (-1, -2))
        if counts[end] >= 3
        and (levels[end] in (rails or ()) or (len(levels) >= 8 and counts[end] > 3 * counts[inner]))
    )
    if clipped:
        yield (
            f"the burst is clipped in {clipped} of {len(samples)} samples, so the true value may "
            "be much higher; widen the sensor's range"
        )
    if band is not None and rate and len(samples) / rate * band[0] < _ENOUGH_CYCLES * (1 - 1e-9):
        yield (
            f"a burst of {len(samples) / rate:.3g} s is too short for a band from {band[0]:g} Hz, "
            f"so tones below {band[0] + 2 * rate / len(samples):.3g} Hz are misjudged; "
            f"send {_ENOUGH_CYCLES / band[0]:.3g} s or more"
        )


def swings(samples: Floats) -> bool:
    """Whether the samples lie evenly about zero, as overall values with fault codes do not."""
    both_sides = min((samples < 0).mean(), (samples > 0).mean()) >= 0.25
    return bool(both_sides and abs(samples.mean()) < 0.25 * samples.std())


def has_tone(samples: Floats) -> bool:
    """Whether one frequency holds most of the swing about the mean, as in no scatter or drift."""
    power = abs(np.fft.rfft(samples - samples.mean())[1:]) ** 2
    line = int(power.argmax())
    if len(samples) < 32:  # so few lines that scatter often fills two or three of them
        return bool(power[line] > 0.95 * power.sum())
    return bool(line >= 3 and power[line - 1 : line + 2].sum() > 0.7 * power.sum())


def feature(name: str, samples: Floats, rate: float | None, band: Sequence[float] | None) -> float:
    """In the samples' unit, or without one for RATIOS. Kurtosis is 3 for Gaussian noise."""
    if band is not None and name == "rms":
        return band_rms(samples, rate, band, 0)
    wave = samples - samples.mean()
    if band is not None:
        wave = _filtered(wave, *_within_reach(len(wave), rate, band))
    rms, peak = math.sqrt(np.mean(wave**2)), float(abs(wave).max())
    if name not in RATIOS:
        return {"rms": rms, "peak": peak, "peak_to_peak": float(np.ptp(wave))}[name]
    if not rms:
        raise UnusableError("bad_waveform", f"a flat line has no {name}")
    return peak / rms if name == "crest_factor" else float(np.mean((wave / rms) ** 4))


def band_rms(
    samples: Floats, rate: float | None, band: Sequence[float] | None, integrals: int
) -> float:
    """The RMS within a band, after integrating so many times; -1 differentiates.

    rms^2 = the sum over the band of PSD(f) df / (2 pi f)^(2 integrals)
    """
    from scipy import signal  # a second to load, which only a plant with waveforms pays

    if band is None:
        band = (VELOCITY_BAND[0], min(VELOCITY_BAND[1], (rate or 0) / 2))
    rate, low, high = _within_reach(len(samples), rate, band)
    # Each end tapers over a cycle of the lowest frequency at least, or slower swings would leak in.
    tapered = min(1.0, max(_TAPERED, 2 * rate / low / len(samples)))
    frequencies, density = signal.periodogram(samples, rate, window=("tukey", tapered))
    inside = (frequencies >= low) & (frequencies <= high)
    weights = (2 * np.pi * frequencies[inside]) ** (-2.0 * integrals)
    return math.sqrt(float(density[inside] @ weights) * rate / len(samples))


def _within_reach(
    count: int, rate: float | None, band: Sequence[float]
) -> tuple[float, float, float]:
    low, high = band
    if rate is None or rate <= 0:
        raise UnusableError("bad_waveform", "the message gives no sampling rate")
    if not low < high <= rate / 2 * (1 + 1e-9):
        detail = f"sampling at {rate:g} Hz shows nothing above {rate / 2:g} Hz; lower the band"
        raise UnusableError("bad_waveform", detail)
    if min(low, high - low) < rate / count * (1 - 1e-9):
        detail = (
            f"{count} samples at {rate:g} Hz resolve {rate / count:.3g} Hz; "
            "send more, or give a band that starts no lower and is no narrower"
        )
        raise UnusableError("bad_waveform", detail)
    return rate, low, high


def _filtered(wave: Floats, rate: float, low: float, high: float) -> Floats:
    from scipy import signal

    if high < 0.999 * rate / 2:
        sections = signal.butter(4, (low, high), "bandpass", fs=rate, output="sos")
    else:
        sections = signal.butter(4, low, "highpass", fs=rate, output="sos")
    ends = min(math.ceil(_SETTLING * rate / low), len(wave) // 4)
    passed: Floats = signal.sosfiltfilt(sections, wave, padlen=ends)
    return passed[ends:-ends]

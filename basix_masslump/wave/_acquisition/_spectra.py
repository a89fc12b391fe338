"""What a source with built-in wavelets emits during a run.

A user's callable is left out. It may keep state or have side effects, so only the steps call it.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from basix_masslump._types import Array
from basix_masslump.wave._acquisition._sources import signals_of
from basix_masslump.wave._acquisition._wavelets import Sampled, Wavelet, extent

#: The shares of the power at which a spectrum is tabulated.
_SHARES = (np.arange(100) + 0.5) / 100
#: A wavelet has begun once it reaches this share of its peak.
_ONSET = 0.01


@dataclass(frozen=True)
class Spectrum:
    """The power spectrum of a source, as lines.

    Attributes:
        frequencies: Increasing, in cycles per unit time. There are none if the wavelets are zero.
        power: The share of each. They add up to one.
        onset: When the first wavelet begins.
    """

    frequencies: Array
    power: Array
    onset: float

    def below(self, share: float) -> float:
        """Return the frequency below which this share of the power lies."""
        return float(np.interp(share, np.cumsum(self.power) - self.power / 2, self.frequencies))


def spectrum_of(source: object, t_span: tuple[float, float]) -> Spectrum | None:
    """Return a source's spectrum, or None if it has a wavelet of the user's. Local."""
    if (signals := signals_of(source)) is None:
        return None
    frequencies, power, onset = [np.zeros(0)], [np.zeros(0)], math.inf
    for wavelet, delays in signals.groups:
        if found := _analysed(wavelet, t_span[0] - delays[-1], t_span[1] - delays[0]):
            frequencies.append(found[0])
            power.append(np.full(len(_SHARES), found[1] * len(delays)))
            onset = min(onset, found[2] + delays[0])
    lines, shares = np.concatenate(frequencies), np.concatenate(power)
    order = np.argsort(lines)
    return Spectrum(lines[order], shares[order] / (shares.sum() or 1), onset)


def _analysed(wavelet: Wavelet, start: float, end: float) -> tuple[Array, float, float] | None:
    """Return the frequencies at `_SHARES`, the energy and the onset; or None for zero."""
    first, last, step = extent(wavelet)
    step = max(step, (last - first) / 2**20)
    times = first + step * np.arange((last - first) // step + 1)
    values = wavelet(times)
    if not (peak := np.abs(values).max()) > 0:
        return None
    onset, used = (
        times[np.argmax(np.abs(values) > _ONSET * peak)],
        (times >= start) & (times <= end),
    )
    if isinstance(wavelet, Sampled) and np.count_nonzero(values[used]) >= 64:
        values = values[used]
    lines, energy = _lines(values / peak, step)
    return lines, energy * peak**2, onset


def spectrum_of_samples(values: Array, step: float) -> Spectrum:
    """Return the spectrum of `[column, time]`, which must not be all zero."""
    lines = _lines(values / np.abs(values).max(), step)[0]
    return Spectrum(lines, np.full(len(lines), 1 / len(lines)), -math.inf)


def _lines(values: Array, step: float) -> tuple[Array, float]:
    """Return the frequencies at `_SHARES` and the energy of one row of samples or many."""
    rows = np.atleast_2d(values)
    energy = float((rows**2).sum() * step)
    if np.abs(rows[:, -1]).max() > _ONSET:
        rows = np.hstack([rows, rows[:, ::-1]])  # So that where the samples stop there is no jump.
        length = rows.shape[1]
    else:
        length = max(rows.shape[1], 1024, min(8 * rows.shape[1], 2**13))  # For finer lines.
    power = (np.abs(scipy.fft.rfft(rows, length)) ** 2).sum(axis=0)
    power[0] /= 2
    cumulative = np.cumsum(power)
    return np.searchsorted(cumulative, _SHARES * cumulative[-1]) / (length * step), energy

"""Attenuation against exact solutions with complex moduli, and what it refuses."""

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from basix_masslump import wave
from helpers.messages import no_warning, warns_once
from helpers.systems import bump, largest, space, uniform


@pytest.mark.serial
@given(st.floats(1e-3, 1e6), st.floats(1, 1e4), st.floats(0, 1), st.floats(10, 1e3))
def test_q_is_flat_over_the_band_and_exact_at_the_reference(low, ratio, place, q):
    reference = low * ratio**place
    attenuation = wave.Attenuation((low, low * ratio), reference=reference, q=q)
    assert attenuation.quality(reference) == pytest.approx(q)
    assert attenuation.phase_speed(reference) == pytest.approx(1)
    frequencies = np.geomspace(low, low * ratio, 50)
    assert np.abs(attenuation.quality(frequencies, 1e9) / 1e9 - 1).max() < 0.0301
    # Kjartansson's law for a constant Q.
    law = (frequencies / reference) ** (np.arctan(1 / 300) / np.pi)
    assert np.abs(attenuation.phase_speed(frequencies, 300) - law).max() < 0.15 / 300


@pytest.mark.serial
def test_the_band_sets_the_number_of_mechanisms():
    counts = [len(wave.Attenuation((1, high), q=50).rates) for high in (1.2, 25, 1000)]
    assert counts[:2] == [1, 3] and counts[2] > 3


def green(offsets, k):
    """The outgoing solution of -(laplace + k^2) g = delta, and two derivatives by the distance."""
    r, dim = np.linalg.norm(offsets, axis=1)[:, None], offsets.shape[1]
    if dim == 2:
        g, slope = (
            scipy.special.hankel2(n, k * r) * factor / 4j for n, factor in enumerate((1, -k))
        )
    else:
        g = np.exp(-1j * k * r) / (4 * np.pi * r)
        slope = -(1j * k + 1 / r) * g
    return np.array([g, slope / r, -(k**2) * g - dim * slope / r])


def full_space(offsets, times, wavelet, force, speeds, qualities):
    """The wave in a medium of unit density with Kjartansson's moduli, given at frequency one."""
    count = 16 * len(times)
    omega = 2 * np.pi * np.fft.rfftfreq(count, times[1])[1:]
    spectrum = np.fft.rfft(wavelet(times[1] * np.arange(count)))[1:]
    powers = np.arctan(1 / np.array(qualities)) / np.pi
    k = [
        omega / (c * np.cos(np.pi * p / 2) * (1j * omega / (2 * np.pi)) ** p)
        for c, p in zip(speeds, powers)
    ]
    shear = green(offsets, k[-1])
    u = (k[-1] ** 2 * shear[0])[:, None] * np.reshape(force, (-1, 1))
    if len(k) == 2:
        _, across, along = (shear - green(offsets, k[0]))[:, :, None]
        n = offsets / np.linalg.norm(offsets, axis=1)[:, None]
        u = u + across * np.reshape(force, (-1, 1)) + along * (n * (n @ force)[:, None])[..., None]
    u = np.pad(u * spectrum / omega**2, ((0, 0), (0, 0), (1, 0)))
    return np.fft.irfft(u, count)[..., : len(times)]


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "physics"), [(2, "scalar"), (2, "elastic"), (3, "elastic")])
def test_a_full_space_with_complex_moduli(dim, physics):
    """The mesh ends in a PML a wavelength from the source, so this tests that as well."""
    side, cells = (4.0, 16) if dim == 2 else (3.3, 11)
    V = space(dim, 3, cells, vector=physics == "elastic", transform=lambda x: side * (x - 0.5))
    half, band = side * (0.5 - (4 if dim == 2 else 3) / cells), (0.1, 2)
    options = {"pml": wave.PML([[-half] * dim, [half] * dim], 0.6), "dtype": np.float32}
    force, speeds, qualities = np.array([1.0, -0.5, 0.7][:dim]), (1.7, 1), (40, 20)
    if physics == "scalar":
        force, speeds, qualities = 1.0, speeds[1:], qualities[1:]
        loss = wave.Attenuation(band, reference=1, q=20)
        system = wave.scalar(V, density=1, modulus=1, attenuation=loss, **options)
    else:
        loss = wave.Attenuation(band, reference=1, qp=40, qs=20)
        system = wave.elastic(V, density=1, vp=1.7, vs=1, attenuation=loss, **options)
    start, wavelet = half * np.array([-0.6, -0.5, -0.4][:dim]), wave.Ricker(0.6)
    points = half * np.array([[0.9, 0.8, 0.1], [0.85, -0.6, 0.8], [-0.4, 0.9, 0.7]])[:, :dim]
    source = wave.PointSource(V, start, wavelet, amplitude=force)
    traces = wave.Dablain(system, (0, 5), sources=[source]).run(wave.Receivers(V, points))
    exact, lossless = (
        full_space(points - start, traces.times, wavelet, force, speeds, q)
        for q in (qualities, np.full(len(speeds), np.inf))
    )
    errors = [np.linalg.norm(traces.values - u) / np.linalg.norm(u) for u in (exact, lossless)]
    print(errors)
    assert errors[0] < 0.01 and errors[1] > 0.08


def jumping(V):
    qualities = {"qp": lambda x: np.where(x[0] < 0.5, 15, 900)}
    qualities["qs"] = lambda x: np.where(x[0] < 0.5, 10, 500)
    return uniform(V, attenuation=wave.Attenuation((0.5, 10), **qualities))


def test_reciprocity_where_q_jumps():
    V, points = space(2, 2, 7, vector=True), [(0.2, 0.3), (0.8, 0.6)]
    system, traces = jumping(V), []
    for axis in 0, 1:
        source = wave.PointSource(
            V, points[axis], wave.Ricker(2, delay=1), amplitude=np.eye(2)[axis]
        )
        stepper = wave.Dablain(system, (0, 2.5), order=2, sources=[source])
        traces.append(stepper.run(wave.Receivers(V, [points[1 - axis]])).values[0, 1 - axis])
    assert np.abs(traces[0] - traces[1]).max() < 1e-10 * np.abs(traces[0]).max()


@pytest.mark.serial
@pytest.mark.parametrize("order", [2, 4, 6])
def test_without_sources_the_field_fades_at_the_full_step(order):
    V, rng = space(2, 2, 7, vector=True), np.random.default_rng(0)
    noise = lambda x: rng.normal(size=(2, x.shape[1]))  # noqa: E731
    stepper, energies = wave.Dablain(jumping(V), (0, 20), order=order, u0=noise), []
    stepper.run(callback=lambda s: energies.append(s.energy()), every=stepper.num_steps // 8)
    assert (np.diff(energies) < 0).all()


def test_an_infinite_q_loses_nothing():
    V = space(2, 2, 4, vector=True)
    runs = [
        wave.Dablain(uniform(V, attenuation=loss), (0, 0.2), dt=0.005, u0=bump(V), check_dt=False)
        for loss in (None, wave.Attenuation((1, 10), q=np.inf))
    ]
    for run in runs:
        run.run()
    assert largest(runs[0].u.x.array - runs[1].u.x.array) < 1e-13


@pytest.mark.parametrize(
    ("qualities", "fault"),
    [
        ({"q": lambda x: np.where(x[0] > 0.7, 0.5, 50)}, r"At \(0.[7-9].*q is 0.5, but .* exceed"),
        ({"qp": 50, "qs": np.nan}, "At .*qs is nan"),
        ({"qp": 500, "qs": 50}, "At .*create energy in compression"),
        ({"qp": np.inf, "qs": 50}, "At .*create energy in compression"),
        ({"qp": 2.3, "qs": np.inf}, "At .*relaxes to nothing"),
        ({"qp": 50}, "qp and qs, or q"),
        ({"q": 50, "qs": 50}, "either q, or"),
        ({}, "either q, or"),
    ],
)
def test_a_bad_q_is_refused(qualities, fault):
    with pytest.raises(ValueError, match=fault):
        uniform(space(2, 2, 4, vector=True), attenuation=wave.Attenuation((1, 25), **qualities))


def test_no_loss_in_compression_is_allowed():
    uniform(space(2, 2, 4, vector=True), attenuation=wave.Attenuation((1, 25), qp=40, qs=10))


def test_a_wavelet_outside_the_band_gets_a_warning():
    V = space(2, 2, 12)
    source = wave.PointSource(V, (0.4, 0.5), wave.Ricker(0.5))
    for band, expected in ((5, 50), warns_once("mostly outside")), ((0.1, 2), no_warning()):
        with expected:
            wave.Dablain(
                uniform(V, attenuation=wave.Attenuation(band, q=50)), (0, 6), sources=[source]
            )

"""Band power of many windows on the CPU. Eight windows lie on the vector lanes, and never leave the cache."""

import numpy as np
from torch import Tensor

from emonet.models.networks.lanes import entry, gather, kernel, load, store, zeros
from emonet.runtime.threads import in_threads

LANES = 8


def band_power(rows: Tensor, taper: Tensor, weights: Tensor, size: int) -> Tensor:
    """Centre and taper ``rows`` (a multiple of ``LANES``, times), and weigh the power of their FFT's first bins.

    ``weights`` has the shape (bands, bins), and ``size`` is a power of two from 4 up. Gives (rows, bands).
    """
    half, bins = size // 2, np.arange(weights.shape[1])
    reversed_bits = np.array([int(f"{k:0{half.bit_length() - 1}b}"[::-1], 2) for k in range(half)])
    pairs = 2 * LANES * reversed_bits[np.stack([bins % half, -bins % half], axis=1)]
    turns = np.exp(-2j * np.pi / size * np.arange(size)).view(np.float64).astype(taper.numpy().dtype)
    spans = np.array(
        [(used[0], used[-1] + 1) if len(used) else (0, 0) for used in map(np.flatnonzero, weights.numpy())]
    )
    power = rows.new_empty(len(rows) // LANES, len(weights), LANES)
    arrays = [each.contiguous().numpy() for each in (rows, taper, weights / 4, power)]

    def work(start: int, stop: int) -> None:
        _band_power(start, stop, *arrays, turns, pairs, spans, rows.new_empty(size + len(bins), LANES).numpy())

    in_threads(work, len(power))
    return power.mT.flatten(0, 1)


@kernel
def _band_power(start, stop, rows, taper, weights, power, turns, pairs, spans, z) -> None:  # type: ignore[no-untyped-def]
    """Even and odd samples are the real and imaginary parts of a complex FFT of half the size, made in ``z``."""
    n_times, size, (n_bands, n_bins) = len(taper), len(turns) // 2, weights.shape
    end = 8 * size
    for block in range(start, stop):
        # Measured from the first sample, so that a large offset costs the sum no digits.
        origin, total = gather(rows, 8 * block * n_times, n_times, 8), zeros(z, 8)
        for time in range(n_times):
            samples = gather(rows, 8 * block * n_times + time, n_times, 8) - origin
            store(z, 8 * time, samples)
            total += samples
        mean = total / n_times
        for time in range(n_times):
            store(z, 8 * time, (load(z, 8 * time, 8) - mean) * entry(taper, time))
        for time in range(n_times, size):
            store(z, 8 * time, zeros(z, 8))

        span, step = end, 4  # decimation in frequency, two stages at a time, which leaves the bins in reversed order
        while span >= 64:
            quarter = span // 4
            for j in range(quarter // 16):
                c1, s1 = entry(turns, j * step), entry(turns, j * step + 1)
                c2, s2 = entry(turns, 2 * j * step), entry(turns, 2 * j * step + 1)
                c3, s3 = entry(turns, 3 * j * step), entry(turns, 3 * j * step + 1)
                a = 16 * j
                while a < end:
                    b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
                    ar, ai, br, bi = load(z, a, 8), load(z, a + 8, 8), load(z, b, 8), load(z, b + 8, 8)
                    cr, ci, dr, di = load(z, c, 8), load(z, c + 8, 8), load(z, d, 8), load(z, d + 8, 8)
                    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                    br, bi, dr, di = br + dr, bi + di, bi - di, dr - br
                    store(z, a, ar + br)
                    store(z, a + 8, ai + bi)
                    br, bi = ar - br, ai - bi
                    cr, ci, dr, di = cr + dr, ci + di, cr - dr, ci - di
                    store(z, b, br * c2 - bi * s2)
                    store(z, b + 8, br * s2 + bi * c2)
                    store(z, c, cr * c1 - ci * s1)
                    store(z, c + 8, cr * s1 + ci * c1)
                    store(z, d, dr * c3 - di * s3)
                    store(z, d + 8, dr * s3 + di * c3)
                    a += span
            span, step = quarter, 4 * step
        if span == 32:
            for a in range(0, end, 32):
                even, odd = load(z, a, 16), load(z, a + 16, 16)
                store(z, a, even + odd)
                store(z, a + 16, even - odd)

        for k in range(n_bins):  # a bin and its mirror image give twice the bin of the real signal
            a, b = entry(pairs, 2 * k), entry(pairs, 2 * k + 1)
            ar, ai, br, bi = load(z, a, 8), load(z, a + 8, 8), load(z, b, 8), load(z, b + 8, 8)
            cosine, sine = entry(turns, 2 * k), entry(turns, 2 * k + 1)
            real = ar + br + (ai + bi) * cosine + (ar - br) * sine
            imaginary = ai - bi + (ai + bi) * sine - (ar - br) * cosine
            store(z, end + 8 * k, real * real + imaginary * imaginary)
        for band in range(n_bands):
            total = zeros(z, 8)
            for k in range(entry(spans, 2 * band), entry(spans, 2 * band + 1)):
                total += load(z, end + 8 * k, 8) * entry(weights, band * n_bins + k)
            store(power, 8 * (block * n_bands + band), total)

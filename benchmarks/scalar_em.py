"""The EM of Yadav et al. (2019) as a loop over Python floats: the tracker's reference and its peer.

The misprints of equations 13, 14 and 20 are corrected. The first state has the prior that emonet gives it.
"""

import math
from collections.abc import Sequence

from emonet.models.tracker.em import FIRST

Theta = tuple[float, float, float, float, float, float]  # alpha, beta, rho, drift, noise, bias


def smooth(theta: Theta, z: Sequence[float], n: Sequence[float]) -> tuple[list[float], ...]:
    """Give the filtered means and variances, the smoothed ones, and the smoother's gains."""
    alpha, beta, rho, drift, noise, bias = theta
    means, variances, prior, spread = [], [], 0.0, FIRST * drift
    for power, event in zip(z, n, strict=True):
        gain = spread / (beta * beta * spread + noise)
        x = linear = prior + gain * beta * (power - alpha - beta * prior)
        while True:
            p = 1 / (1 + math.exp(-bias - x))
            step = (x - linear - gain * noise * (event - p)) / (1 + gain * noise * p * (1 - p))
            x -= step
            if abs(step) < 1e-7:
                break
        variance = 1 / (1 / spread + p * (1 - p) + beta * beta / noise)
        means.append(x)
        variances.append(variance)
        prior, spread = rho * x, rho * rho * variance + drift
    m, v, gains = means[:], variances[:], [0.0] * len(z)
    for k in range(len(z) - 2, -1, -1):
        spread = rho * rho * variances[k] + drift
        gains[k] = gain = rho * variances[k] / spread
        m[k] += gain * (m[k + 1] - rho * means[k])
        v[k] += gain * gain * (v[k + 1] - spread)
    return means, variances, m, v, gains


def step(theta: Theta, z: Sequence[float], n: Sequence[float]) -> Theta:
    _, _, m, v, gains = smooth(theta, z, n)
    count, second = len(z), [a * a + b for a, b in zip(m, v, strict=True)]
    cross = sum(gains[k] * v[k + 1] + m[k] * m[k + 1] for k in range(count - 1))
    sum_x, sum_xx, sum_z, sum_xz = sum(m), sum(second), sum(z), sum(a * b for a, b in zip(m, z, strict=True))
    rho = cross / (sum_xx - second[-1])
    drift = (sum_xx - second[0] - rho * cross + second[0] / FIRST) / count
    beta = (count * sum_xz - sum_x * sum_z) / (count * sum_xx - sum_x * sum_x)
    alpha = (sum_z - beta * sum_x) / count
    noise = (sum(a * a for a in z) - alpha * sum_z - beta * sum_xz) / count
    return alpha, beta, rho, drift, noise, theta[5]

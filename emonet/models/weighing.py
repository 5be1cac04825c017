"""Weights for held-out outputs: the shares of an ensemble's members, and the scale that calibrates probabilities."""

import numpy as np
import torch
from torch import Tensor

_LEAST = -20.0  # log-probability; a member that is sure and wrong must not overrule all others
_EQUAL = 2.0  # trials' worth of belief that the members deserve equal weights


def floored(logits: Tensor) -> Tensor:
    return logits.log_softmax(dim=-1).clamp_min(_LEAST)


def fit_weights(outputs: Tensor, y: Tensor, weight: Tensor, n_trials: int) -> Tensor:
    """Weigh the members, given their held-out logits or ratings ``outputs`` (windows, members, outputs).

    The windows have the truth ``y`` and count by their ``weight``. Those of a trial err together, so the evidence
    counts as ``n_trials`` observations. A few trials then leave the members' shares near equal, and cannot make the
    probabilities certain. For ratings the result sums to one.
    """
    from scipy.optimize import minimize  # inference does without it

    rated = y.is_floating_point()
    outputs = outputs.double()
    weight = weight.double() / weight.sum()
    n_members, n_outputs = outputs.shape[1:]
    if rated:
        spread = y.double().std(dim=0).clamp_min(1e-12)
        sizes = outputs.new_ones(n_members)
    else:
        outputs = floored(outputs)
        # On one scale, so that equal shares give a timid member as much say as a bold one.
        centred = outputs - outputs.mean(dim=-1, keepdim=True)
        sizes = centred.square().mean(dim=(0, 2)).sqrt().clamp_min(1e-6)
        one_hot = torch.eye(n_outputs, dtype=outputs.dtype, device=outputs.device)[y]
        target = (one_hot * n_trials + 1) / (n_trials + n_outputs)  # Laplace's rule of succession

    def weights_at(point: Tensor) -> Tensor:
        """A point holds the logarithm of the common scale, and then the logits of the members' shares."""
        weights = point[1:].softmax(dim=0) / sizes
        return weights if rated else weights * point[0].exp()

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.from_numpy(values).requires_grad_()
        with torch.enable_grad():
            joint = (outputs * weights_at(point)[:, None]).sum(dim=1)
            if rated:
                errors = ((joint - y) / spread).square().mean(dim=1) / 2
            else:
                errors = -(joint.log_softmax(dim=1) * target).sum(dim=1)
            prior = _EQUAL * point[1:].square().sum() + point[0].square() / 4
            loss = errors @ weight + prior / (2 * n_trials)
        return float(loss.detach()), torch.autograd.grad(loss, point)[0].numpy()

    best = minimize(objective, np.zeros(1 + n_members), jac=True, method="L-BFGS-B").x
    return weights_at(torch.from_numpy(best))

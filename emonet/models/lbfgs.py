"""L-BFGS for a batch of independent problems. It never reads a value back from the device."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_ARMIJO = 1e-4  # share of the predicted decrease that a step must achieve
_LEAST_CURVATURE = 1e-10


def minimise(function: Callable[..., Tensor], start: Sequence[Tensor], iterations: int) -> list[Tensor]:
    """Take L-BFGS iterations on smooth functions, with gradients from autograd.

    An iteration evaluates the function once. There is no inner line search, which would hold up the whole batch: a
    problem whose step fails stays where it is, and takes a shorter one next.

    Args:
        function: Takes tensors like ``start``, and gives each problem's value, shape (problems,).
        start: The variables, each of shape (problems, ...).
        iterations: How many to take. The estimate of the Hessian remembers them all.

    Returns:
        The variables' new values. No problem's value has risen.
    """
    flat = _Flattened(function, start)
    x = flat.join(start)
    value, gradient = flat.evaluate(x)
    hessian = InverseHessian(gradient, iterations)
    full_step = torch.full_like(value, -1.0)  # negative, since the step goes against the gradient
    step_size = full_step
    for _ in range(iterations):
        step = step_size * hessian.times(gradient)
        trial = x + step
        new_value, new_gradient = flat.evaluate(trial)
        accepted = new_value <= torch.baddbmm(value, step, gradient.mT, alpha=_ARMIJO)
        curves_upwards = hessian.update(step, new_gradient - gradient)  # a failed step shows the curvature too

        after_success = torch.where(curves_upwards, full_step, 2 * step_size)
        step_size = torch.where(accepted, after_success, step_size / 2)
        x = torch.where(accepted, trial, x)
        value = torch.where(accepted, new_value, value)
        gradient = torch.where(accepted, new_gradient, gradient)
    return flat.separate(x)


class _Flattened:
    """A function of several tensors as one of row vectors, shape (problems, 1, size)."""

    def __init__(self, function: Callable[..., Tensor], variables: Sequence[Tensor]) -> None:
        self._function = function
        self._shapes = [variable.shape for variable in variables]
        self._ones = variables[0].new_ones(len(variables[0]))

    def join(self, variables: Sequence[Tensor]) -> Tensor:
        return torch.cat([variable.detach().reshape(len(variable), 1, -1) for variable in variables], dim=2)

    def separate(self, x: Tensor) -> list[Tensor]:
        variables = []
        start = 0
        for shape in self._shapes:
            stop = start + shape[1:].numel()
            variables.append(x[:, 0, start:stop].reshape(shape))
            start = stop
        return variables

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give the values (problems, 1, 1) and the gradients (problems, 1, size)."""
        variables = [variable.detach().requires_grad_() for variable in self.separate(x)]
        with torch.enable_grad():
            values = self._function(*variables)
            gradients = torch.autograd.grad(values, variables, self._ones)
        return values.detach()[:, None, None], self.join(gradients)


class InverseHessian:
    """The estimate of L-BFGS, from the steps S and the changes Y that they made in the gradient.

    The usual two loops over the history are written as two triangular systems in R, the upper triangle of S Yᵀ. So
    the number of operators does not grow with the history. A problem skips an update by a row of zeros in S and Y.

    Args:
        gradient: At the start, shape (problems, 1, size).
        most_updates: How many steps it remembers.
        scaled: Whether the curvature is known to be about one. Otherwise the first step has a length of one at most.
    """

    def __init__(self, gradient: Tensor, most_updates: int, *, scaled: bool = False) -> None:
        n_problems, _, size = gradient.shape
        self._steps = gradient.new_zeros(n_problems, most_updates, size)
        self._changes = torch.zeros_like(self._steps)
        self._products = gradient.new_zeros(n_problems, most_updates, most_updates)
        self._n_updates = 0
        self._zero = gradient.new_zeros(1)
        self._one = gradient.new_ones(1)
        self._scale = self._one if scaled else 1 / gradient.norm(dim=2, keepdim=True).clamp_min(1)

    def times(self, vector: Tensor) -> Tensor:
        """Multiply row vectors (problems, 1, size) by the estimate."""
        n = self._n_updates
        if n == 0:
            return self._scale * vector
        S = self._steps[:, :n]
        Y = self._changes[:, :n]
        R = self._products[:, :n, :n]
        alpha = torch.linalg.solve_triangular(R, S @ vector.mT, upper=True)
        scaled = self._scale * torch.baddbmm(vector, alpha.mT, Y, alpha=-1)
        curvatures = R.diagonal(dim1=1, dim2=2)[..., None]
        remainder = torch.baddbmm(curvatures * alpha, Y, scaled.mT, alpha=-1)
        alpha_minus_beta = torch.linalg.solve_triangular(R.mT, remainder, upper=False)
        return torch.baddbmm(scaled, alpha_minus_beta.mT, S)

    def update(self, step: Tensor, change: Tensor) -> Tensor:
        """Learn from a step, where the function curves upwards along it. Gives where it does, (problems, 1, 1)."""
        curvature = step @ change.mT
        squared_change = change @ change.mT
        scale = curvature / squared_change
        curves_upwards = scale > _LEAST_CURVATURE  # false for NaN too

        if self._n_updates == self._steps.shape[1]:
            self._forget_oldest()
        n = self._n_updates
        change = torch.where(curves_upwards, change, self._zero)
        self._steps[:, n : n + 1] = torch.where(curves_upwards, step, self._zero)
        self._changes[:, n : n + 1] = change
        earlier_products = self._steps[:, :n] @ change.mT
        own_product = torch.where(curves_upwards, curvature, self._one)
        self._products[:, :n, n : n + 1] = earlier_products
        self._products[:, n : n + 1, n : n + 1] = own_product
        self._scale = torch.where(curves_upwards, scale, self._scale)
        self._n_updates += 1
        return curves_upwards

    def _forget_oldest(self) -> None:
        """Move the oldest update to the last place, where the next one overwrites it."""
        self._steps = self._steps.roll(-1, dims=1)
        self._changes = self._changes.roll(-1, dims=1)
        self._products = self._products.roll((-1, -1), dims=(1, 2))
        self._n_updates -= 1

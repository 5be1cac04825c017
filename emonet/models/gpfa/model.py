"""GPFA as a module."""

import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.errors import InputError, check_count, check_number
from emonet.features.tensors import as_signal
from emonet.models.base import Figures, Solved, TrainingSet
from emonet.models.gpfa import likelihood
from emonet.models.gpfa.dimension import fewest_within_one_error, step_likelihoods
from emonet.models.gpfa.fitting import Estimate, fit_models
from emonet.models.gpfa.likelihood import Parameters
from emonet.notes import note
from emonet.runtime.precision import full_precision

_PATIENCE = 2  # larger models that are tried beyond the one that is kept


class GPFA(Solved):
    """y = C x + d + noise, where each latent in x is a Gaussian process with its own time scale.

    Every method takes trials as a tensor (trials, channels, times), or as a list of (channels, times) of any
    lengths. A list gives a list back. Gradients reach the parameters and the input, so the module can be trained
    inside a larger network, or alone by ``emonet.fit(model, y)``. It computes in float64.

    Args:
        n_channels: Number of channels.
        n_latents: Number of latents, or "auto" for the fewest whose likelihood of held-out steps is within one
            standard error of the best.
        rate: Time steps a second. With the default, ``timescales`` are in steps.
        max_times: Trials of up to this many steps are exact. Longer ones are cut into overlapping pieces.
        max_iter: Most evaluations of the likelihood in a fit.
        tol: A fit stops when it expects to gain less than this, in nats for each time step.

    Attributes:
        loadings: C, shape (channels, latents).
        mean: d, shape (channels,).
        held_out: After a fit with "auto", the mean log-likelihood of a held-out step by the number of latents.
    """

    supervised = False

    def __init__(
        self,
        n_channels: int,
        n_latents: int | str = 3,
        rate: float = 1.0,
        max_times: int = likelihood.MOST_TIMES,
        max_iter: int = 200,
        tol: float = 1e-5,
    ) -> None:
        super().__init__()
        check_count("n_channels", n_channels)
        self._choose = n_latents == "auto"
        size: Any = 1 if self._choose else n_latents
        check_count("model.n_latents (or auto)", size)
        if size > n_channels:
            raise InputError(f"{size} latents are more than {n_channels} channels can show. Lower model.n_latents.")
        check_number("rate", rate)
        check_count("model.max_times", max_times, least=8)
        check_count("model.max_iter", max_iter)
        check_number("model.tol", tol, least=0)
        self.rate, self.max_times, self.max_iter, self.tol = rate, max_times, max_iter, tol
        self.loadings = nn.Parameter(torch.randn(n_channels, size) / math.sqrt(size))
        self.mean = nn.Parameter(torch.zeros(n_channels))
        self.log_noise = nn.Parameter(torch.zeros(n_channels))
        self.log_timescales = nn.Parameter(torch.linspace(2.0, 1.0, size) - math.log(rate))
        self.held_out: dict[int, float] = {}

    @property
    def n_latents(self) -> int:
        return self.loadings.shape[1]

    @property
    def noise(self) -> Tensor:
        """Each channel's private variance."""
        return self.log_noise.exp()

    @property
    def timescales(self) -> Tensor:
        """Each latent's τ, in seconds."""
        return self.log_timescales.exp()

    def forward(self, y: Any) -> Any:
        """Give the latents' posterior means, shape (trials, latents, times)."""
        return self._apply_to(y, lambda p, y: likelihood.posterior(p, y, self.max_times, variances=False)[0])

    def log_likelihood(self, y: Any) -> Tensor:
        """Give each trial's marginal log-likelihood, shape (trials,)."""
        values = self._apply_to(y, lambda p, y: likelihood.log_likelihood(p, y, self.max_times))
        return torch.stack(values) if isinstance(values, list) else values

    def stepwise_log_likelihood(self, y: Any) -> Any:
        """Give the log-likelihood of each step given those before it, shape (trials, times)."""
        return self._apply_to(y, lambda p, y: likelihood.stepwise(p, y, self.max_times))

    def posterior(self, y: Any) -> tuple[Any, Any]:
        """Give the latents' means and variances, each of shape (trials, latents, times)."""

        def variances(p: Parameters, y: Tensor) -> Tensor:
            return likelihood.posterior(p, y[:1], self.max_times)[1].expand(len(y), -1, -1)

        return self(y), self._apply_to(y, variances)

    def trajectories(self, y: Any) -> Any:
        """Give the posterior means in an orthonormal basis of the loadings, the strongest direction first."""

        def orthonormal(p: Parameters, y: Tensor) -> Tensor:
            basis = torch.linalg.svd(p.loadings, full_matrices=False)[0]
            basis = basis * basis.gather(0, basis.abs().argmax(dim=0, keepdim=True)).sign()
            return basis.T @ p.loadings @ likelihood.posterior(p, y, self.max_times, variances=False)[0]

        return self._apply_to(y, orthonormal)

    def sample(self, n_trials: int, n_times: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw observations (trials, channels, times) and their latents (trials, latents, times)."""
        check_count("n_trials", n_trials)
        check_count("n_times", n_times)
        p = self._parameters_in_steps()

        def normal(*shape: int) -> Tensor:
            device = generator.device if generator else p.mean.device
            return torch.randn(shape, generator=generator, dtype=p.mean.dtype, device=device).to(p.mean.device)

        root = torch.linalg.cholesky(likelihood.prior(p.timescales, n_times))
        x = (root @ normal(self.n_latents, n_times, n_trials)).permute(2, 0, 1)
        y = p.loadings @ x + p.mean[:, None] + p.noise.sqrt()[:, None] * normal(n_trials, len(p.mean), n_times)
        return y.to(self.mean.dtype), x.to(self.mean.dtype)

    def check(self, x: Tensor) -> None:
        if x.ndim != 3 or x.shape[1] != len(self.mean) or not x.numel():
            raise InputError(f"GPFA takes (trials, {len(self.mean)} channels, times); got {tuple(x.shape)}.")

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        """Trials that are shorter than the longest end in NaN."""
        lengths = (~data.x[:, 0].isnan()).sum(dim=1).tolist()
        if max(lengths) < 2:
            raise InputError("GPFA needs trials of two or more time steps.")
        trials = [data.x[index, :, :length] for index, length in enumerate(lengths)]
        size = (yield from self._search(trials)) if self._choose else self.n_latents
        for estimate in self._estimates(trials, size):
            yield {"log_likelihood": estimate.log_likelihood[0]}
        if not estimate.converged.all():
            note(f"GPFA with {size} latents did not converge in {self.max_iter} steps. Raise model.max_iter.")

    def _search(self, trials: Sequence[Tensor]) -> Generator[Figures, None, int]:
        """Fit each half of the trials and score the other, with ever more latents. Return the number to keep."""
        trials = [each for each in trials if each.shape[1] > 1]
        if len(trials) < 2:
            raise InputError("n_latents=auto holds out trials, so it needs two or more. Give a number instead.")
        trials = [trials[index] for index in np.random.default_rng(0).permutation(len(trials))]
        halves = trials[: len(trials) // 2], trials[len(trials) // 2 :]
        steps, lengths = [torch.cat(half, dim=1).T.double() for half in halves], [each.shape[1] for each in trials]
        gains, self.held_out = {}, {}
        for size in range(1, len(self.mean) + 1):
            fits = []
            for other in reversed(halves):
                for _ in self._estimates(other, size):
                    yield {}
                fits.append(Parameters(*(each.detach().clone() for each in self._parameters_in_steps())))
            if size == 1:  # loud trials are unlikely under every model, which is no error of the comparison
                baseline = torch.cat(list(map(partial(step_likelihoods, independent=True), fits, steps)))
            values = torch.cat(list(map(step_likelihoods, fits, steps)))
            self.held_out[size] = float(values.mean())
            gains[size] = torch.stack([own.sum() for own in (values - baseline).split(lengths)])
            chosen = fewest_within_one_error(gains, values.new_tensor(lengths))
            if size - chosen >= _PATIENCE:
                break
        return chosen

    def _estimates(self, trials: Sequence[Tensor], size: int) -> Iterator[Estimate]:
        groups = [torch.stack([trials[index] for index in own])[None] for own in _by_length(trials)]
        for estimate in islice(fit_models(groups, size, self.max_times, self.tol), self.max_iter):
            p = estimate.parameters
            values = p.loadings, p.mean, p.noise.log(), (p.timescales / self.rate).log()
            for name, value in zip(("loadings", "mean", "log_noise", "log_timescales"), values, strict=True):
                self._set(name, value[0].to(self.mean.dtype))
            yield estimate

    def _set(self, name: str, value: Tensor) -> None:
        """Keep the parameter itself where its shape allows, since an optimiser may hold it."""
        own = getattr(self, name)
        if own.shape == value.shape:
            with torch.no_grad():
                own.copy_(value)
        else:
            setattr(self, name, nn.Parameter(value.to(own).clone(), own.requires_grad))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in ("loadings", "log_timescales"):
            if self._choose and prefix + name in state_dict:
                self._set(name, state_dict[prefix + name])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _parameters_in_steps(self) -> Parameters:
        noise, timescales = self.log_noise.double().exp(), self.log_timescales.double().exp() * self.rate
        return Parameters(self.loadings.double(), self.mean.double(), noise, timescales)

    def _apply_to(self, y: Any, function: Callable[[Parameters, Tensor], Tensor]) -> Any:
        if isinstance(y, list | tuple):
            trials, results = [as_signal(each) for each in y], dict[int, Tensor]()
            for each in trials:
                self.check(each[None])
            for own in _by_length(trials):
                together = self._apply_to(torch.stack([trials[index] for index in own]), function)
                results |= {index: together[place] for place, index in enumerate(own)}
            return [results[index] for index in range(len(trials))]
        y = as_signal(y)
        self.check(y)
        with full_precision(y):
            return function(self._parameters_in_steps(), y.double()).to(y.dtype)


def _by_length(trials: Sequence[Tensor]) -> list[list[int]]:
    indices = defaultdict(list)
    for index, trial in enumerate(trials):
        indices[trial.shape[-1]].append(index)
    return list(indices.values())

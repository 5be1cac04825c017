"""GPFA as a module."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import InputError, check_count, check_number
from emonet.features.tensors import as_signal
from emonet.models.base import Figures, Solved, TrainingSet
from emonet.models.gpfa import likelihood
from emonet.models.gpfa.dimension import LatentSearch
from emonet.models.gpfa.fitting import Estimate, fit_models, grouped, indices_by_length
from emonet.models.gpfa.likelihood import Parameters
from emonet.notes import note
from emonet.runtime.precision import full_precision


class GPFA(Solved):
    """Gaussian-process factor analysis: y = C x + d + noise, where each latent in x has its own time scale τ.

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

    Examples:
        One slow simulated latent drives four channels. The fit recovers it, up to its sign and scale:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import GPFA
        >>> _ = torch.manual_seed(0)
        >>> latent = torch.sin(torch.arange(30) / 4 + 6 * torch.rand(20, 1, 1))
        >>> y = torch.randn(4, 1) * latent + 0.1 * torch.randn(20, 4, 30)  # trials, channels, times
        >>> model = emonet.fit(GPFA(n_channels=4, n_latents=1), y)
        >>> means, variances = model.posterior(y)
        >>> bool(torch.cosine_similarity(means.flatten(), latent.flatten(), dim=0).abs() > 0.95)
        True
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
        self.auto_latents = n_latents == "auto"
        size: Any = 1 if self.auto_latents else n_latents
        check_count("model.n_latents (or auto)", size)
        if size > n_channels:
            raise InputError(f"{size} latents are more than {n_channels} channels can show. Lower model.n_latents.")
        check_number("rate", rate)
        check_count("model.max_times", max_times, least=8)
        check_count("model.max_iter", max_iter)
        check_number("model.tol", tol, least=0)
        self.rate = rate
        self.max_times = max_times
        self.max_iter = max_iter
        self.tol = tol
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
        return self._apply_to(y, self._posterior_means)

    def log_likelihood(self, y: Any) -> Tensor:
        """Give each trial's marginal log-likelihood, shape (trials,)."""
        values = self._apply_to(y, partial(likelihood.log_likelihood, most=self.max_times))
        return torch.stack(values) if isinstance(values, list) else values

    def stepwise_log_likelihood(self, y: Any) -> Any:
        """Give the log-likelihood of each step given those before it, shape (trials, times)."""
        return self._apply_to(y, partial(likelihood.stepwise, most=self.max_times))

    def posterior(self, y: Any) -> tuple[Any, Any]:
        """Give the latents' means and variances, each of shape (trials, latents, times)."""

        def variances(parameters: Parameters, trials: Tensor) -> Tensor:
            _, shared = likelihood.posterior(parameters, trials[:1], self.max_times)
            return shared.expand(len(trials), -1, -1)

        return self(y), self._apply_to(y, variances)

    def trajectories(self, y: Any) -> Any:
        """Give the posterior means in an orthonormal basis of the loadings, the strongest direction first."""

        def orthonormal(parameters: Parameters, trials: Tensor) -> Tensor:
            basis = torch.linalg.svd(parameters.loadings, full_matrices=False).U
            # The sign of a singular vector is arbitrary, so its largest entry is made positive.
            largest_entries = basis.gather(0, basis.abs().argmax(dim=0, keepdim=True))
            basis = basis * largest_entries.sign()
            return basis.T @ parameters.loadings @ self._posterior_means(parameters, trials)

        return self._apply_to(y, orthonormal)

    def sample(self, n_trials: int, n_times: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw observations (trials, channels, times) and their latents (trials, latents, times)."""
        check_count("n_trials", n_trials)
        check_count("n_times", n_times)
        loadings, mean, noise, timescales = self._parameters_in_steps()

        def normal(*shape: int) -> Tensor:
            device = generator.device if generator else mean.device
            return torch.randn(shape, generator=generator, dtype=mean.dtype, device=device).to(mean.device)

        root = torch.linalg.cholesky(likelihood.prior(timescales, n_times))
        x = (root @ normal(self.n_latents, n_times, n_trials)).permute(2, 0, 1)
        y = loadings @ x + mean[:, None] + noise.sqrt()[:, None] * normal(n_trials, len(mean), n_times)
        return y.to(self.mean.dtype), x.to(self.mean.dtype)

    def check(self, x: Tensor) -> None:
        if x.ndim != 3 or x.shape[1] != len(self.mean) or not x.numel():
            raise InputError(f"GPFA takes (trials, {len(self.mean)} channels, times); got {tuple(x.shape)}.")

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        """Maximise the likelihood. In ``data.x``, trials that are shorter than the longest end in NaN."""
        lengths = (~data.x[:, 0].isnan()).sum(dim=1).tolist()
        trials = [data.x[index, :, :length] for index, length in enumerate(lengths)]
        for figures in self.fit_together([self], [trials]):
            yield figures[0]

    @classmethod
    def fit_together(cls, models: Sequence["GPFA"], trials: Sequence[Sequence[Tensor]]) -> Iterator[list[Figures]]:
        """Fit models with equal settings as a batch, each to its own trials (channels, times).

        After each step it yields the figures of every model. One that is not being fitted has none.
        """
        for own_trials in trials:
            if max(trial.shape[1] for trial in own_trials) < 2:
                raise InputError("GPFA needs trials of two or more time steps.")
        first = models[0]
        sizes = [first.n_latents] * len(models)
        if first.auto_latents:
            searches = yield from first._search_n_latents(trials)
            sizes = [search.chosen for search in searches]
            for model, search in zip(models, searches, strict=True):
                model.held_out = search.held_out

        for n_latents in sorted(set(sizes)):
            indices = [index for index, size in enumerate(sizes) if size == n_latents]
            had_converged = [False] * len(indices)
            for estimate in first._estimates([trials[index] for index in indices], n_latents):
                figures: list[Figures] = [{} for _ in models]
                for place, index in enumerate(indices):
                    if not had_converged[place]:
                        figures[index] = {"log_likelihood": estimate.log_likelihood[place]}
                had_converged = estimate.converged
                yield figures
            cls._store([models[index] for index in indices], estimate.parameters)
            if not all(estimate.converged):
                note(f"GPFA with {n_latents} latents did not converge in {first.max_iter} steps. Raise model.max_iter.")

    def _search_n_latents(
        self, trials: Sequence[Sequence[Tensor]]
    ) -> Generator[list[Figures], None, list[LatentSearch]]:
        """Cross-validate the number of latents on each set of trials. The halves of all sets are one batch."""
        searches = [LatentSearch(own_trials) for own_trials in trials]
        for n_latents in range(1, len(self.mean) + 1):
            running = [search for search in searches if not search.finished]
            if not running:
                break
            halves = [half for search in running for half in search.halves]
            for estimate in self._estimates(halves, n_latents):
                last = estimate
                yield [{} for _ in searches]
            for place, search in enumerate(running):
                search.score(n_latents, [last.parameters.of_model(2 * place + half) for half in (0, 1)])
        return searches

    def _estimates(self, trials: Sequence[Sequence[Tensor]], n_latents: int) -> Iterator[Estimate]:
        return fit_models(grouped(trials), n_latents, self.max_times, self.tol, self.max_iter)

    @staticmethod
    def _store(models: Sequence["GPFA"], fitted: Parameters) -> None:
        """Give each model its own of a batch of parameters."""
        values_by_name = {
            "loadings": fitted.loadings,
            "mean": fitted.mean,
            "log_noise": fitted.noise.log(),
            "log_timescales": (fitted.timescales / models[0].rate).log(),
        }
        for name, values in values_by_name.items():
            for index, model in enumerate(models):
                model._set_parameter(name, values[index])

    def _set_parameter(self, name: str, value: Tensor) -> None:
        """Keep the parameter itself where its shape allows, since an optimiser may hold it."""
        parameter = getattr(self, name)
        if parameter.shape == value.shape:
            with torch.no_grad():
                parameter.copy_(value)
        else:
            setattr(self, name, nn.Parameter(value.to(parameter).clone(), parameter.requires_grad))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # With "auto", only the saved parameters tell how many latents there are.
        for name in ("loadings", "log_timescales"):
            if self.auto_latents and prefix + name in state_dict:
                self._set_parameter(name, state_dict[prefix + name])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _parameters_in_steps(self) -> Parameters:
        """Give the parameters in float64, with timescales in steps."""
        noise = self.log_noise.double().exp()
        timescales = self.log_timescales.double().exp() * self.rate
        return Parameters(self.loadings.double(), self.mean.double(), noise, timescales)

    def _posterior_means(self, parameters: Parameters, trials: Tensor) -> Tensor:
        means, _ = likelihood.posterior(parameters, trials, self.max_times, variances=False)
        return means

    def _apply_to(self, y: Any, function: Callable[[Parameters, Tensor], Tensor]) -> Any:
        """Call ``function(parameters, trials)`` in float64, on a tensor of trials or on a list of them."""
        if isinstance(y, list | tuple):
            return self._apply_to_list([as_signal(trial) for trial in y], function)
        y = as_signal(y)
        self.check(y)
        with full_precision(y):
            return function(self._parameters_in_steps(), y.double()).to(y.dtype)

    def _apply_to_list(self, trials: list[Tensor], function: Callable[[Parameters, Tensor], Tensor]) -> list[Tensor]:
        """Process trials of equal length together, and return the results in the order of ``trials``."""
        for trial in trials:
            self.check(trial[None])
        results: dict[int, Tensor] = {}
        for indices in indices_by_length(trials).values():
            batch = self._apply_to(torch.stack([trials[index] for index in indices]), function)
            for position, index in enumerate(indices):
                results[index] = batch[position]
        return [results[index] for index in range(len(trials))]

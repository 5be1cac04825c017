"""The classifier: a state that muscles drive, and a classical classifier of its means."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.display import Chart
from emonet.errors import InputError, check_choice, check_count, check_number, listing
from emonet.features.frontend.pipeline import Frontend
from emonet.models.base import Figures, Solved, TrainingView
from emonet.models.classical.classifiers import LDA
from emonet.models.classical.knn import KNN
from emonet.models.classical.pieces import on_host, solve_on_host
from emonet.models.classical.svm import SVM
from emonet.models.solved import SolvedTogether, TrainingRows, in_turn
from emonet.models.tracker.batch import BYTES_PER_BIN, fit_all
from emonet.models.tracker.charts import state_chart
from emonet.models.tracker.em import Estimate
from emonet.models.tracker.filtering import (
    Observed,
    Parameters,
    State,
    combine,
    interval,
    run_filter,
    run_smoother,
    stationary,
)
from emonet.models.tracker.scaling import Jitter, Scaling, as_gain, median, parse_signs, usual_range
from emonet.models.tracker.sequences import pad_drives, training_drives
from emonet.models.tracker.tracking import Tracking
from emonet.notes import note

_CLASSIFIERS: dict[str, Callable[[int], Solved]] = {"lda": LDA, "svm": SVM, "knn": KNN}
_EXACT = 1e-12  # Newton's method stops for all bins at once, so a looser end would let later bins show


class _Sequences(NamedTuple):
    """A fit's sequences that vary: the subject and state of each, their features, and their ranges of amplitudes."""

    names: list[tuple[str, int]]
    seen: Observed
    amplitudes: Tensor


class ValenceTracker(SolvedTogether):
    """Takes EMG features (windows, muscles, 2, bins), and infers a slowly varying state (Yadav et al. 2019).

    EM fits each training subject on its windows, joined in the order of presentation. All windows, of anyone, are
    then smoothed one by one with the subjects' median parameters.

    Args:
        n_classes: Number of classes.
        n_muscles: Number of muscles.
        rate: Bins a second.
        n_before: Leading bins that lie before the window.
        relative: Take the state relative to those bins, if there are any.
        binary: What EM sees of the binary feature: its "expected" value, or a seeded "draw".
        intensity: Probability of a one at the highest amplitude.
        smoothing: Standard deviation in seconds of the kernel that smooths the amplitude.
        average: Seconds of state in each mean that is classified.
        classifier: "lda", "svm" or "knn".
        max_iter: Most rounds of three EM steps.
        tol: Change in the parameters, for a standardised power, at which a subject has converged.
        robust: Scale by medians and compress outliers. If not, the extremes of the amplitude set the scale.
        signs: For each muscle, 1 if it rises with valence and -1 if it falls, or "auto" to go by ``muscles``. All
            then drive one state. Without signs each has its own, and the first is the one that is reported.
        muscles: Their names.

    Attributes:
        theta: Shape (states, 6): alpha, beta, rho, the variances of drift and noise, and the bias of the ones.
        amplitudes: Shape (states, 2): the smoothed amplitudes that are scaled to 0 and 1.

    Examples:
        The tracker needs subjects and the order of trials, so a study is the easiest way to fit it:

        >>> import emonet
        >>> from emonet.data import simulate_emg
        >>> data = simulate_emg(n_subjects=2, n_trials=8, duration=5)
        >>> result = emonet.evaluate(data, "valence_tracker", "cross_subject", new_stimuli=False)
        >>> result.predictions.filter(like="state").columns.tolist()
        ['state', 'state_low', 'state_high']
    """

    needs = ("subject", "order")
    extra_columns = ("state", "state_low", "state_high")
    theta: Tensor
    amplitudes: Tensor

    def __init__(
        self,
        n_classes: int,
        n_muscles: int = 1,
        rate: float = 2.0,
        n_before: int = 0,
        relative: bool = True,
        binary: str = "expected",
        intensity: float = 0.5,
        smoothing: float = 1.0,
        average: float = 5.0,
        classifier: str = "lda",
        max_iter: int = 300,
        tol: float = 1e-3,
        robust: bool = True,
        signs: Sequence[int] | str | None = "auto",
        muscles: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        check_choice("model.relative", relative, (False, True))
        check_choice("model.robust", robust, (False, True))
        check_choice("model.binary", binary, ("expected", "draw"))
        check_number("model.intensity", intensity, least=0, most=1)
        check_choice("model.classifier", classifier, _CLASSIFIERS)
        check_count("model.max_iter", max_iter)
        for name, value in {"smoothing": smoothing, "average": average, "tol": tol}.items():
            check_number(f"model.{name}", value)
        self.n_classes = n_classes
        self.n_muscles = n_muscles
        self.rate = rate
        self.n_before = n_before
        self.relative = relative and n_before > 0
        self.binary = binary
        self.intensity = intensity
        self.smoothing = smoothing
        self.average = average
        self.max_iter = max_iter
        self.tol = tol
        self.robust = robust
        self.signs = parse_signs(signs, muscles, n_muscles)
        self._signs_unknown = signs == "auto" and self.signs is None
        self.n_states = 1 if self.signs else n_muscles
        needs_scaling = robust or self.signs not in (None, [1])
        self.scaling = Scaling(self.signs, robust) if needs_scaling else None
        self.classifier = _CLASSIFIERS[classifier](n_classes)
        self.register_fitted("theta", "amplitudes")
        self._subjects: list[dict[str, Any]] = []

    def check(self, x: Tensor) -> None:
        if x.ndim != 4 or x.shape[1:3] != (self.n_muscles, 2) or x.shape[3] <= self.n_before:
            raise InputError(
                f"ValenceTracker was built for features of shape (windows, {self.n_muscles} muscles, 2, bins); "
                f"got {tuple(x.shape)}. Use features=emg."
            )

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.state_means(x))

    def state_means(self, x: Tensor) -> Tensor:
        """Give the state's mean in equal parts of about ``average`` seconds, shape (windows, states, parts)."""
        state, _ = self._smooth_windows(x)
        mean = state.mean[..., self.n_before :]
        if self.relative:
            mean = mean - state.mean[..., : self.n_before].mean(dim=-1, keepdim=True)
        n_parts = max(round(mean.shape[-1] / self.rate / self.average), 1)
        return F.adaptive_avg_pool1d(mean, n_parts).to(x.dtype)

    def extras(self, x: Tensor) -> Tensor:
        """Give each window's mean state, with its 95% interval."""
        in_window = (torch.arange(x.shape[-1], device=x.device) >= self.n_before).double()
        weights = in_window / in_window.sum()
        if self.relative:
            weights = weights - (1 - in_window) / self.n_before
        state, gain = self._smooth_windows(x)
        mean, variance = combine(state, gain, weights)
        return interval(State(mean[:, 0], variance[:, 0]))

    def drive(self, x: Tensor, level: Tensor | None = None, jitter: Jitter | None = None) -> Tensor:
        """Turn features (..., muscles, 2, bins) into what each state is seen through, (..., states, 2, bins).

        ``level`` is the features' value at a state of zero, by default that of the training subjects. ``jitter``
        measures the muscles' noise, by default in ``x``. Both broadcast against it.
        """
        alpha = self._fitted_parameters().alpha
        x = x.double()
        if self.scaling is not None:
            x = self.scaling(x, level, jitter)
        elif level is not None:
            x = x - as_gain(level[..., 0, :])
        return x if level is None else x + as_gain(alpha)

    def smooth(self, x: Tensor) -> State:
        """Give the state (..., states, bins) from all bins of an unbroken ``drive`` (..., states, 2, bins)."""
        state, _ = self._smooth_drive(x.double())
        return state

    def live(self) -> Callable[[Tensor], State]:
        """Give the causal filter: a function of the next bins of a ``drive`` that remembers the earlier ones."""
        parameters = self._fitted_parameters()
        prior = stationary(parameters)
        recent_amplitude = self.theta.new_zeros(self.n_states, 0).double()

        def advance(x: Tensor) -> State:
            nonlocal prior, recent_amplitude
            amplitude = torch.cat([recent_amplitude, x[:, 1].double().exp()], dim=-1)
            recent_amplitude = amplitude[:, -self._kernel_radius :]
            blurred = self._blur(amplitude, torch.ones_like(amplitude), causal=True)
            seen = self._observed(x[:, 0].double(), blurred[:, -x.shape[-1] :])
            state = run_filter(parameters, seen, prior, tol=_EXACT)
            prior = State(
                mean=parameters.rho * state.mean[:, -1:],
                variance=parameters.rho.square() * state.variance[:, -1:] + parameters.drift,
            )
            return state

        return advance

    def tracking(self, frontend: Frontend, centre: Tensor | None, calibrated: bool) -> Tracking:
        return Tracking(self, frontend, centre if calibrated else None)

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        yield state_chart(self, view)

    def describe(self) -> dict[str, Any]:
        return {"subjects": self._subjects}

    @classmethod
    def solve_together(cls, models: Sequence[Self], data: Sequence[TrainingRows]) -> Iterator[Sequence[Figures]]:
        first = models[0]
        if first._signs_unknown:
            note(
                "The channels' names do not all say zygomaticus or corrugator, so each has its own state and only "
                "the first is tracked. To join them, give each a sign, as in 'model.signs=[1,-1]'."
            )
        of_fits = [model._sequences(rows) for model, rows in zip(models, data, strict=True)]
        seen = [sequences.seen for sequences in of_fits]
        estimates = yield from fit_all(seen, first.tol, first.max_iter, data[0].device, data[0].budget)
        classifiers = []
        for model, rows, sequences, estimate in zip(models, data, of_fits, estimates, strict=True):
            model._record_subjects(sequences.names, estimate)
            model._keep_medians(sequences.names, estimate.parameters, sequences.amplitudes, rows.features.dtype)
            model.to(rows.device)
            means = on_host(map(model.state_means, rows.pieces()), len(rows.rows))
            classifiers.append(solve_on_host(model.classifier, means, rows))
        yield from in_turn(classifiers)

    def memory_needed(self, n_windows: int, shape: Sequence[int]) -> int:
        return BYTES_PER_BIN * self.n_states * n_windows * shape[-1]

    @property
    def _kernel_radius(self) -> int:
        """Bins on either side of the kernel that smooths the amplitude: three standard deviations."""
        return max(round(3 * self.smoothing * self.rate), 1)

    def _fitted_parameters(self) -> Parameters:
        self.require_fitted()
        return Parameters(*(self.theta[:, column : column + 1].double() for column in range(6)))

    def _blur(self, amplitude: Tensor, present: Tensor, *, causal: bool = False) -> Tensor:
        """Smooth (..., bins) with a Gaussian kernel, normalised over the bins where ``present`` is 1."""
        radius = self._kernel_radius
        lags = torch.arange(-radius, radius + 1, dtype=amplitude.dtype, device=amplitude.device)
        kernel = (-0.5 * (lags / (self.smoothing * self.rate)).square()).exp()
        if causal:
            kernel = kernel * (lags <= 0).to(lags.dtype)
        padded = F.pad(torch.stack([amplitude * present, present]), (radius, radius))
        sums = padded.unfold(-1, len(kernel), 1) @ kernel
        return sums[0] / sums[1].clamp_min(1e-300)

    def _chance(self, amplitude: Tensor, limits: Tensor) -> Tensor:
        """Give the binary feature's probability of a one: intensity × exp(a - 1), for a scaled to [0, 1]."""
        low, high = limits[:, :1], limits[:, 1:]
        scaled = ((amplitude - low) / (high - low).clamp_min(1e-30)).clamp(0, 1)
        return self.intensity * (scaled - 1).exp()

    def _observed(self, z: Tensor, amplitude: Tensor) -> Observed:
        n = self._chance(amplitude, self.amplitudes.double())
        has_z = torch.ones_like(z)
        has_n = has_z if self.intensity else torch.zeros_like(z)
        return Observed(z, n, has_z, has_n)

    def _smooth_drive(self, drive: Tensor) -> tuple[State, Tensor]:
        """Filter and smooth a drive (..., states, 2, bins). Return the state and the smoother's gains."""
        parameters = self._fitted_parameters()
        amplitude = drive[..., 1, :].exp()
        seen = self._observed(drive[..., 0, :], self._blur(amplitude, torch.ones_like(amplitude)))
        filtered = run_filter(parameters, seen, stationary(parameters))
        return run_smoother(parameters, filtered)

    def _smooth_windows(self, x: Tensor) -> tuple[State, Tensor]:
        """Smooth each window alone. With ``relative``, the bins before it set its level."""
        level = None
        if self.relative:
            before = x[..., : self.n_before].double()
            level = median(before) if self.robust else before.mean(dim=-1, keepdim=True)
        return self._smooth_drive(self.drive(x, level))

    def _sequences(self, data: TrainingRows) -> _Sequences:
        """Fit the scaling, and join each subject's windows. These few medians are quicker on the CPU."""
        x = data.features[data.rows.to(data.features.device)].cpu()
        drives = training_drives(x, data.fields, self.n_before, self.scaling, self.robust)
        if not drives:
            raise InputError("The muscles cancel each other in every training subject. Check model.signs.")
        names = list(drives)
        z, log_amplitude, present = pad_drives(list(drives.values()))
        amplitude = self._blur(log_amplitude.exp(), present)
        lengths = [drive.shape[-1] for drive in drives.values()]
        limits = torch.stack([self._amplitude_range(amplitude[row, :length]) for row, length in enumerate(lengths)])
        n = self._chance(amplitude, limits) * present
        if self.binary == "draw":
            n = (torch.rand(n.shape, device="cpu", generator=data.generator()).to(n) < n).to(n.dtype)

        n_ones = n.sum(dim=1, keepdim=True)
        informative = ((n_ones > 0) & (n_ones < present.sum(dim=1, keepdim=True))).to(n.dtype)
        flags = informative[:, 0].tolist()
        constant = [subject for (subject, _), flag in zip(names, flags, strict=True) if not flag]
        if constant:
            note(
                f"The binary feature is all zeros or all ones for subject(s) {listing(dict.fromkeys(constant))}, so "
                "their state follows the power alone, on an arbitrary scale. Check model.intensity."
            )
        return _Sequences(names, Observed(z, n, present, present * informative), limits)

    def _amplitude_range(self, amplitude: Tensor) -> Tensor:
        if self.robust:
            return usual_range(amplitude)
        return torch.stack([amplitude.min(), amplitude.max()])

    def _record_subjects(self, names: list[tuple[str, int]], estimate: Estimate) -> None:
        """Keep each sequence's estimate for ``describe``, and note those that have not converged."""
        joins_muscles = self.signs is not None and len(self.signs) > 1
        values = torch.cat(estimate.parameters, 1).tolist()
        converged = estimate.converged.tolist()
        steps = estimate.steps.tolist()
        self._subjects = []
        for row, (subject, state) in enumerate(names):
            record = {
                "subject": subject,
                "muscle": "all" if joins_muscles else state + 1,
                "converged": converged[row],
                "steps": int(steps[row]),
            }
            record.update(zip(Parameters._fields, values[row], strict=True))
            self._subjects.append(record)
        unconverged = [record["subject"] for record in self._subjects if not record["converged"]]
        if unconverged:
            note(
                f"EM did not converge in {self.max_iter} rounds for subject(s) {listing(dict.fromkeys(unconverged))}. "
                "Their last parameters are used. Raise model.max_iter."
            )

    def _keep_medians(
        self, names: list[tuple[str, int]], parameters: Parameters, amplitudes: Tensor, dtype: torch.dtype
    ) -> None:
        """Set ``theta`` and ``amplitudes`` to their medians over the subjects, for each state."""
        # The median is taken of the power's drift, since the state's depends on each subject's scale.
        comparable = parameters._replace(drift=parameters.drift * parameters.beta.square())
        table = torch.cat([*comparable, amplitudes], dim=1)
        medians_by_state = []
        for state in range(self.n_states):
            rows = [table[row] for row, (_, its_state) in enumerate(names) if its_state == state]
            medians_by_state.append(torch.stack(rows).quantile(0.5, dim=0))
        medians = torch.stack(medians_by_state)
        typical = Parameters(*(medians[:, column : column + 1] for column in range(6)))
        typical = typical._replace(drift=typical.drift / typical.beta.square())
        self.theta = torch.cat(typical, dim=1).to(dtype)
        self.amplitudes = medians[:, 6:].to(dtype).contiguous()

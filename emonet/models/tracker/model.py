"""The classifier: a state that muscles drive, and a classical classifier of its means."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from emonet.display import Chart
from emonet.errors import InputError, check_choice, check_count, check_number, listing
from emonet.features.frontend.pipeline import Frontend
from emonet.models.base import Figures, Solved, TrainingSet, TrainingView
from emonet.models.classical.classifiers import LDA
from emonet.models.classical.knn import KNN
from emonet.models.classical.svm import SVM
from emonet.models.tracker.charts import state_chart
from emonet.models.tracker.em import Estimate, fit_sequences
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
from emonet.models.tracker.sequences import training_drives
from emonet.models.tracker.tracking import Tracking
from emonet.notes import note

_CLASSIFIERS: dict[str, Callable[[int], Solved]] = {"lda": LDA, "svm": SVM, "knn": KNN}
_EXACT = 1e-12  # Newton's method stops for all bins at once, so a looser end would let later bins show


class ValenceTracker(Solved):
    """Takes EMG features (windows, muscles, 2, bins), and infers a slowly varying state from them.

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
        robust: bool = False,
        signs: Any = None,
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
        self.n_classes, self.n_muscles, self.rate, self.n_before = n_classes, n_muscles, rate, n_before
        self.relative, self.binary, self.intensity = relative and n_before > 0, binary, intensity
        self.smoothing, self.average, self.max_iter, self.tol = smoothing, average, max_iter, tol
        self.robust, self.signs = robust, parse_signs(signs, muscles, n_muscles)
        self._unnamed = signs == "auto" and self.signs is None
        self.n_states = 1 if self.signs else n_muscles
        self.scaling = Scaling(self.signs, robust) if robust or self.signs not in (None, [1]) else None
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
        mean = self._windows(x)[0].mean
        mean = mean - mean[..., : self.n_before].mean(dim=-1, keepdim=True) if self.relative else mean
        own = mean[..., self.n_before :]
        return F.adaptive_avg_pool1d(own, max(round(own.shape[-1] / self.rate / self.average), 1)).to(x.dtype)

    def extras(self, x: Tensor) -> Tensor:
        """Give each window's mean state, with its 95% interval."""
        inside = (torch.arange(x.shape[-1], device=x.device) >= self.n_before).double()
        weights = inside / inside.sum() - ((1 - inside) / self.n_before if self.relative else 0)
        mean, variance = combine(*self._windows(x), weights)
        return interval(State(mean[:, 0], variance[:, 0]))

    def drive(self, x: Tensor, level: Tensor | None = None, jitter: Jitter | None = None) -> Tensor:
        """Turn features (..., muscles, 2, bins) into what each state is seen through, (..., states, 2, bins).

        ``level`` is the features' value at a state of zero, by default that of the training subjects. ``jitter``
        measures the muscles' noise, by default in ``x``. Both broadcast against it.
        """
        x, alpha = x.double(), self._fitted().alpha
        if self.scaling is not None:
            x = self.scaling(x, level, jitter)
        elif level is not None:
            x = x - as_gain(level[..., 0, :])
        return x if level is None else x + as_gain(alpha)

    def smooth(self, x: Tensor) -> State:
        """Give the state (..., states, bins) from all bins of an unbroken ``drive`` (..., states, 2, bins)."""
        return self._smoothed(x.double())[0]

    def live(self) -> Callable[[Tensor], State]:
        """Give the causal filter: a function of the next bins of a ``drive`` that remembers the earlier ones."""
        p = self._fitted()
        prior, recent = stationary(p), self.theta.new_zeros(self.n_states, 0).double()

        def advance(x: Tensor) -> State:
            nonlocal prior, recent
            recent = torch.cat([recent, x[:, 1].double().exp()], dim=-1)
            amplitude = self._blurred(recent, torch.ones_like(recent), causal=True)[:, -x.shape[-1] :]
            state = run_filter(p, self._observed(x[:, 0].double(), amplitude), prior, tol=_EXACT)
            prior = State(p.rho * state.mean[:, -1:], p.rho.square() * state.variance[:, -1:] + p.drift)
            recent = recent[:, -self._reach :]
            return state

        return advance

    def tracking(self, frontend: Frontend, centre: Tensor | None, calibrated: bool) -> Tracking:
        return Tracking(self, frontend, centre if calibrated else None)

    def charts(self, view: TrainingView) -> Iterator[Chart]:
        yield state_chart(self, view)

    def describe(self) -> dict[str, Any]:
        return {"subjects": self._subjects}

    def solve(self, data: TrainingSet) -> Iterator[Figures]:
        if self._unnamed:
            note(
                "The channels' names do not all say zygomaticus or corrugator, so each has its own state and only "
                "the first is tracked. To join them, give each a sign, as in 'model.signs=[1,-1]'."
            )
        names, seen, amplitudes = self._sequences(data)
        for estimate in islice(fit_sequences(seen, self.tol), self.max_iter):
            yield {"converged_subjects": estimate.converged.sum()}
        self._keep(names, estimate, amplitudes, data.x)
        yield from self.classifier.solve(TrainingSet(self.state_means(data.x), data.y, data.weight))

    @property
    def _reach(self) -> int:
        return max(round(3 * self.smoothing * self.rate), 1)

    def _fitted(self) -> Parameters:
        self.require_fitted()
        return Parameters(*(self.theta[:, k : k + 1].double() for k in range(6)))

    def _blurred(self, amplitude: Tensor, present: Tensor, *, causal: bool = False) -> Tensor:
        lags = torch.arange(-self._reach, self._reach + 1, dtype=amplitude.dtype, device=amplitude.device)
        kernel = (-0.5 * (lags / (self.smoothing * self.rate)).square()).exp()
        kernel = kernel * (lags <= 0).to(lags.dtype) if causal else kernel
        both = F.pad(torch.stack([amplitude * present, present]), (self._reach, self._reach))
        sums = both.unfold(-1, len(kernel), 1) @ kernel
        return sums[0] / sums[1].clamp_min(1e-300)

    def _chance(self, amplitude: Tensor, limits: Tensor) -> Tensor:
        low, high = limits[:, :1], limits[:, 1:]
        return self.intensity * (((amplitude - low) / (high - low).clamp_min(1e-30)).clamp(0, 1) - 1).exp()

    def _observed(self, z: Tensor, amplitude: Tensor) -> Observed:
        ones = torch.ones_like(z)
        return Observed(z, self._chance(amplitude, self.amplitudes.double()), ones, ones * bool(self.intensity))

    def _smoothed(self, x: Tensor) -> tuple[State, Tensor]:
        p, amplitude = self._fitted(), x[..., 1, :].exp()
        seen = self._observed(x[..., 0, :], self._blurred(amplitude, torch.ones_like(amplitude)))
        return run_smoother(p, run_filter(p, seen, stationary(p)))

    def _windows(self, x: Tensor) -> tuple[State, Tensor]:
        if not self.relative:
            return self._smoothed(self.drive(x))
        before = x[..., : self.n_before].double()
        return self._smoothed(self.drive(x, median(before) if self.robust else before.mean(dim=-1, keepdim=True)))

    def _sequences(self, data: TrainingSet) -> tuple[list[tuple[str, int]], Observed, Tensor]:
        """Give the subject and state of each sequence that varies, its features, and its range of amplitudes."""
        drives = training_drives(data, self.n_before, self.scaling, self.robust)
        if not drives:
            raise InputError("The muscles cancel each other in every training subject. Check model.signs.")
        names, joined = list(drives), list(drives.values())
        longest = max(each.shape[-1] for each in joined)
        x = torch.stack([F.pad(F.pad(each, (0, 0, 0, 1), value=1), (0, longest - each.shape[-1])) for each in joined])
        z, present = x[:, 0], x[:, 2]
        amplitude = self._blurred(x[:, 1].exp(), present)
        own = (amplitude[row, : each.shape[-1]] for row, each in enumerate(joined))
        limits = torch.stack([usual_range(a) if self.robust else torch.stack([a.min(), a.max()]) for a in own])
        n = self._chance(amplitude, limits) * present
        if self.binary == "draw":  # on the CPU, so that every device draws alike
            n = (torch.rand(n.shape, device="cpu").to(n) < n).to(n.dtype)
        ones = n.sum(dim=1, keepdim=True)
        useful = ((ones > 0) & (ones < present.sum(dim=1, keepdim=True))).to(n.dtype)
        if idle := [name for (name, _), flag in zip(names, useful[:, 0].tolist(), strict=True) if not flag]:
            note(
                f"The binary feature is all zeros or all ones for subject(s) {listing(dict.fromkeys(idle))}, so their "
                "state follows the power alone, on an arbitrary scale. Check model.intensity."
            )
        return names, Observed(z, n, present, present * useful), limits

    def _keep(self, names: list[tuple[str, int]], estimate: Estimate, amplitudes: Tensor, like: Tensor) -> None:
        p = estimate.parameters
        facts = zip(names, torch.cat(p, 1).tolist(), estimate.converged.tolist(), estimate.steps.tolist(), strict=True)
        self._subjects = [
            {"subject": subject, "muscle": "all" if len(self.signs or ()) > 1 else state + 1}
            | {"converged": converged, "steps": int(steps)}
            | dict(zip(Parameters._fields, values, strict=True))
            for (subject, state), values, converged, steps in facts
        ]
        if slow := [each["subject"] for each in self._subjects if not each["converged"]]:
            note(
                f"EM did not converge in {self.max_iter} rounds for subject(s) {listing(dict.fromkeys(slow))}. "
                "Their last parameters are used. Raise model.max_iter."
            )
        # The drift of the power is compared, since that of the state depends on each subject's scale.
        table = torch.cat([*p._replace(drift=p.drift * p.beta.square()), amplitudes], dim=1)
        rows = ([row for row, name in enumerate(names) if name[1] == state] for state in range(self.n_states))
        typical = torch.stack([torch.stack([table[row] for row in own]).quantile(0.5, dim=0) for own in rows])
        drift = typical[:, 3:4] / typical[:, 1:2].square()
        self.theta = torch.cat([typical[:, :3], drift, typical[:, 4:6]], dim=1).to(like.dtype)
        self.amplitudes = typical[:, 6:].to(like.dtype).contiguous()

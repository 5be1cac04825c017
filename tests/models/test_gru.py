"""The recurrent network itself. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import emonet
from emonet.data import simulate_eeg
from emonet.models import GRU
from emonet.models.sequences import over_trials
from tests.support import EIGHT, FEW_CHANNELS, TINY, signal_of, train

STEPS = 6


def untrained(encoder="linear"):
    """Make a network as if it had been fitted on trials of ``STEPS`` windows of shape (8, 2)."""
    model = GRU(16, 3, encoder, width=10, hidden=5, channels=EIGHT, n_bands=2).double().eval()
    model.scaler.fit(torch.randn(50, 8, 2, dtype=torch.float64))
    model.span.fill_(STEPS)
    model.timed_span.fill_(STEPS)
    nn.init.normal_(model.timing, std=0.1)
    return model


def trials_of(n_trials, n_steps):
    return torch.randn(n_trials, n_steps, 8, 2, dtype=torch.float64)


def fit(x, y, fields=None, **settings):
    """Fit a small network to trials ``x`` (trials, steps, features), each with one label."""
    n_trials, n_steps, n_features = x.shape
    n_outputs = y.shape[1] if y.is_floating_point() else int(y.max()) + 1
    model = GRU(n_features, n_outputs, width=16, hidden=8, regression=y.is_floating_point(), **settings)
    fields = {"trial": np.arange(n_trials), **(fields or {})}
    fields = {name: np.repeat(values, n_steps) for name, values in fields.items()}
    return emonet.fit(model, x.flatten(0, 1), y.repeat_interleave(n_steps, dim=0), fields=fields, accelerator="cpu")


def accuracy_by_step(model, x, y):
    return (model.advance(x)[0].argmax(dim=-1) == y[:, None]).float().mean(dim=0)


def test_outputs_and_gradients_follow_the_equations_with_torchs_own_gru():
    model = untrained()
    x = 2 * trials_of(4, STEPS)
    reference = nn.GRU(10, 5, batch_first=True).double()
    reference.weight_ih_l0, reference.bias_ih_l0 = model.from_code.weight, model.from_code.bias
    reference.weight_hh_l0, reference.bias_hh_l0 = model.from_hidden.weight, model.from_hidden.bias

    clipped = model.scaler(x.flatten(0, 1)).view(4, STEPS, 16).clamp(-4, 4)
    codes = model.encoder(clipped / (0.5 + 0.5 * clipped.square().mean(dim=-1, keepdim=True)).sqrt())
    codes = torch.cat([codes[..., :5], codes[..., 5:].abs() - 0.45], dim=-1)
    units, _ = reference(codes)
    evidence = codes * (1 + model.gate(units) + 5 * model.timing[:STEPS])
    sums = torch.stack([evidence[:, :end].sum(dim=1) / end**0.5 for end in range(1, STEPS + 1)], dim=1)
    expected = model.head(torch.cat([units, sums], dim=-1))

    outputs, _ = model.advance(x)
    torch.testing.assert_close(outputs, expected)
    parameters = list(model.parameters())
    torch.testing.assert_close(
        torch.autograd.grad(outputs.square().sum(), parameters),
        torch.autograd.grad(expected.square().sum(), parameters),
    )


@pytest.mark.parametrize("encoder", ["linear", "hcnn"])
def test_training_computes_what_prediction_does(encoder):
    model = untrained(encoder)
    x = trials_of(4, STEPS)
    standardised = model.scaler(x.flatten(0, 1)).view(x.shape)
    in_training = model.stacked_logits(model.as_stack(), standardised[None])
    torch.testing.assert_close(in_training.view(4, STEPS, 3), model.advance(x)[0])


@pytest.mark.parametrize("encoder", ["linear", "hcnn"])
@pytest.mark.parametrize("first_changed", [3, 2 * STEPS])
def test_later_windows_change_no_earlier_output(encoder, first_changed):
    model = untrained(encoder)
    x = trials_of(2, 3 * STEPS)
    changed = x.clone()
    changed[0, first_changed:] += 3
    before, after = model.advance(x)[0], model.advance(changed)[0]
    assert torch.equal(before[0, :first_changed], after[0, :first_changed])
    assert torch.equal(before[1], after[1])
    assert not torch.equal(before[0, first_changed], after[0, first_changed])


def test_a_trial_in_pieces_gives_the_outputs_of_the_whole():
    model = untrained()
    x = trials_of(2, 80)
    state = None
    pieces = []
    for piece in x.split([1, 3, 4, 1, 71], dim=1):
        outputs, state = model.advance(piece, state)
        pieces.append(outputs)
    torch.testing.assert_close(torch.cat(pieces, dim=1), model.advance(x)[0])
    torch.testing.assert_close(model(x[1]), model.advance(x)[0][1])


def test_trials_of_unequal_length_each_start_anew():
    model = untrained()
    x = trials_of(1, 14)[0]
    lengths = [5, 2, 5, 2]
    outputs, _ = over_trials(model, x, np.repeat([7, 3, 4, 1], lengths))
    torch.testing.assert_close(outputs, torch.cat([model(trial) for trial in x.split(lengths)]))


def test_it_learns_an_order_of_events_that_no_mean_shows():
    def simulate(n_trials):
        """Both classes have one pulse in each of two features. Only their order differs."""
        y = torch.arange(n_trials) % 2
        x = 0.3 * torch.randn(n_trials, 8, 4)
        trials = torch.arange(n_trials)
        x[trials, torch.randint(1, 4, (n_trials,)), y] += 3
        x[trials, torch.randint(4, 7, (n_trials,)), 1 - y] += 3
        return x, y

    accuracy = accuracy_by_step(fit(*simulate(128), min_steps=100), *simulate(400))
    assert accuracy[0] < 0.6
    assert accuracy[-1] > 0.95


def test_evidence_builds_and_an_hour_later_it_still_follows_a_change():
    def simulate(y, n_steps):
        return torch.randn(len(y), n_steps, 4) + 0.3 * (2 * y[:, None, None] - 1)

    y = torch.arange(200) % 2
    model = fit(simulate(y, 12), y, min_steps=60)
    accuracy = accuracy_by_step(model, simulate(y, 12), y)
    assert accuracy[0] < 0.8
    assert accuracy[-1] > 0.93

    y = y[:20]
    with torch.no_grad():
        outputs, state = model.advance(simulate(y, 3600))
        after_change, _ = model.advance(simulate(1 - y, 40), state)
    assert (outputs[:, -100:].argmax(dim=-1) == y[:, None]).float().mean() > 0.93
    assert outputs[:, -100:].abs().mean() < 1.5 * outputs[:, 11].abs().mean()
    assert (after_change[:, -1].argmax(dim=-1) == 1 - y).float().mean() > 0.85


def test_it_learns_what_viewers_share_at_each_moment_of_a_stimulus():
    responses = 0.5 * torch.randn(4, 16, 6)
    responses -= responses.mean(dim=1, keepdim=True)
    stimuli = torch.arange(160) % 4
    x, new_x = responses[stimuli] + torch.randn(2, 160, 16, 6)
    fields = {"stimulus": stimuli.numpy()}
    locked = fit(x, stimuli, fields, min_steps=60)
    free = fit(x, stimuli, fields, min_steps=60, time_locked=False)
    accuracy = accuracy_by_step(locked, new_x, stimuli)[-1]
    assert accuracy > 0.85
    assert accuracy > accuracy_by_step(free, new_x, stimuli)[-1] + 0.1


def test_ratings_that_differ_between_viewers_come_back_in_their_own_units():
    stimuli = torch.arange(192) % 8
    ratings = 5 + torch.linspace(-1.5, 1.5, 8)[stimuli, None] + torch.randn(2, 192, 1)
    x = 0.5 * (ratings[..., None] - 5) + torch.randn(2, 192, 8, 4)
    model = fit(x[0], ratings[0], {"stimulus": stimuli.numpy()}, min_steps=100)
    errors = model.advance(x[1])[0][:, -1] - ratings[1]
    assert errors.square().mean().sqrt() < 0.6  # the stimulus alone leaves 1


@pytest.mark.parametrize(
    "settings",
    [
        ["model.encoder=hcnn"],
        ["adapt=running", "model.memory=3"],
        ["per_band=true", "features.bands=[beta,gamma]", "align=dann"],
        ["model=ensemble", "model.members=[gru,logistic]"],
    ],
    ids=" ".join,
)
def test_a_run_predict_and_a_stream_agree(settings, tmp_path):
    split = ("protocol=fixed", "protocol.column=subject", "protocol.test=1", "window.length=1")
    run = train(tmp_path, *TINY, FEW_CHANNELS, *split, "model=gru", *settings)
    decoder = emonet.load(run.checkpoint("fold-test"))
    signal = signal_of(simulate_eeg(n_subjects=3, n_sessions=1, n_trials=6, duration=4).trials[0])
    described = {"sfreq": 200, "ch_names": list(EIGHT), "unit": "uV"}
    predicted = decoder.predict(signal, **described)
    np.testing.assert_allclose(predicted.filter(regex="^p_"), run.probabilities[:4], atol=1e-4)

    stream = decoder.stream(**described)
    rows = [stream.push(chunk) for chunk in np.array_split(signal, 11, axis=1)]
    streamed = pd.concat([*rows, stream.flush()], ignore_index=True)
    pd.testing.assert_frame_equal(streamed, predicted, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encoder": "cnn"}, "model.encoder"),
        ({"encoder": "hcnn"}, "names of the electrodes"),
        ({"memory": 0}, "model.memory"),
        ({"viewings": 0}, "model.viewings"),
        ({"dropout": 1}, "model.dropout"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(emonet.InputError, match=message):
        GRU(16, 3, **settings)


def test_fitting_needs_the_trials():
    with pytest.raises(emonet.InputError, match="trial"):
        emonet.fit(GRU(4, 2), torch.randn(10, 4), torch.arange(10) % 2)

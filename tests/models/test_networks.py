from copy import deepcopy

import pytest
import torch
from torch import nn

import emonet
from emonet.data.channels.montage import CAP_CHANNELS
from emonet.features import scalp_maps
from emonet.models import HCNN, SAE
from emonet.training.stacked_weights import StackedWeights
from tests.support import EIGHT


def test_hcnn_has_the_papers_1471_parameters():
    assert sum(p.numel() for p in HCNN(CAP_CHANNELS, 3).parameters()) == 1471


def test_hcnn_is_the_papers_network_up_to_its_biases():
    model, x = HCNN(CAP_CHANNELS, 3), torch.randn(5, 62, 1)
    conv1, conv2, head = deepcopy([model.conv1, model.conv2, model.head])
    for layer in (conv2, head):
        layer.bias.data -= 0.5 * layer.weight.flatten(1).sum(dim=1)
    paper = nn.Sequential(
        conv1, nn.Sigmoid(), nn.MaxPool2d(2), conv2, nn.Sigmoid(), nn.MaxPool2d(2), nn.Flatten(), head
    )
    torch.testing.assert_close(model.logits(x), paper(scalp_maps(x, CAP_CHANNELS)))


def test_sae_is_the_papers_network_on_the_flattened_map():
    model, x = SAE(62, 3), torch.randn(5, 62, 1)
    pixel_of_channel = scalp_maps(torch.eye(62)[..., None], CAP_CHANNELS).flatten(1).argmax(dim=1)
    first = nn.Linear(400, 200)  # whatever it holds for the empty pixels
    first.weight.data[:, pixel_of_channel], first.bias.data = model.encoders[0].weight, model.encoders[0].bias
    paper = nn.Sequential(nn.Flatten(), first, nn.Sigmoid(), model.encoders[1], nn.Sigmoid(), model.head)
    torch.testing.assert_close(model.logits(x), paper(scalp_maps(x, CAP_CHANNELS)))
    assert model.encoders[1].weight.shape == (100, 200)


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: HCNN(CAP_CHANNELS, 3), (62, 1)),
        (lambda: HCNN(CAP_CHANNELS, 2, 5), (62, 5)),
        (lambda: HCNN(EIGHT, 4, 2), (8, 2)),  # a sparse map, on which pooling meets ties
        (lambda: SAE(8, 3, 2, hidden=[6, 5, 4]), (8, 2)),
    ],
)
def test_the_stacked_path_has_the_values_and_gradients_of_the_plain_one(build, shape):
    networks, x = [build().double() for _ in range(3)], torch.randn(3, 7, *shape, dtype=torch.float64)
    members = StackedWeights(networks)
    stacked = networks[0].stacked_logits(members.weights([0, 1, 2], torch.arange(3)), x)
    stacked.sin().sum().backward()
    for network, batch, logits, grad in zip(networks, x, stacked, members.values.grad, strict=True):
        plain = network.logits(batch)
        gradients = torch.autograd.grad(plain.sin().sum(), list(network.parameters()), materialize_grads=True)
        torch.testing.assert_close(logits, plain)
        torch.testing.assert_close(grad, torch.cat([each.flatten() for each in gradients]))


@pytest.mark.parametrize("stage", [0, 1])
def test_a_stage_of_pretraining_moves_its_own_layer_only(stage):
    x, y = torch.randn(50, 8, 1), torch.arange(50) % 2
    before = SAE(8, 2, hidden=[6, 4], pretrain_epochs=3, weight_decay=0.1)
    after = emonet.fit(deepcopy(before), x, y, max_steps=3 * (stage + 1))
    if stage:
        before = emonet.fit(before, x, y, max_steps=3)
    moved = {name for name, value in after.named_parameters() if not value.equal(before.get_parameter(name))}
    assert moved == {f"encoders.{stage}.weight", f"encoders.{stage}.bias", f"decoder_biases.{stage}"}


def test_pretraining_learns_to_reconstruct_data_of_low_rank():
    x = (torch.randn(200, 2) @ torch.randn(2, 8))[..., None]
    model = emonet.fit(SAE(8, 2, hidden=[6], pretrain_epochs=60, lr=0.03), x, torch.arange(200) % 2, max_steps=240)
    assert (
        model.pretraining_loss(StackedWeights([model]).weights([0], torch.arange(1)), model.scaler(x)[None], 0) < 0.1
    )  # of a variance of 1


def test_the_unit_of_the_signal_changes_nothing():
    x, y = torch.randn(60, 8, 1, dtype=torch.float64), torch.arange(60) % 3
    start = HCNN(EIGHT, 3).double()
    microvolts, volts = (emonet.fit(deepcopy(start), x + shift, y, max_epochs=3) for shift in (0, -13.8))
    torch.testing.assert_close(microvolts(x), volts(x - 13.8))


def test_features_of_the_wrong_shape_are_explained():
    with pytest.raises(emonet.InputError, match=r"8 channels, 1 bands\); got \(6, 8, 5\)"):
        emonet.fit(HCNN(EIGHT, 2), torch.randn(6, 8, 5), torch.arange(6) % 2)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"n_training_windows": 9_999}, (50, 0)),
        ({"n_training_windows": 40_000}, (400, 0.1)),
        ({"n_training_windows": 10**6}, (500, 0.1)),
        ({"n_training_windows": 40_000, "batch_size": 20, "weight_decay": 0}, (20, 0)),
    ],
)
def test_hcnns_batches_grow_with_the_study_unless_they_are_set(settings, expected):
    network = HCNN(["F3", "F4"], 2, **settings)
    assert (network.batch_size, network.weight_decay) == expected

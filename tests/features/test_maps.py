import mne
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from emonet import InputError
from emonet.data.channels.montage import CAP_CHANNELS, standard_positions
from emonet.features import scalp_maps
from emonet.features.maps import placement
from emonet.notes import collect_notes


def cells(channels, positions=None):
    return {
        name: divmod(int(cell), 9)
        for name, cell in zip(channels, placement(channels, positions).argmax(0), strict=True)
    }


def test_the_cap_lands_on_its_published_grid_with_zeros_between():
    maps = scalp_maps(torch.arange(1.0, 63)[None, :, None], CAP_CHANNELS)
    assert maps.shape == (1, 1, 20, 20)
    assert maps.count_nonzero() == 62
    for name, (row, column) in {"Fp1": (0, 3), "T7": (4, 0), "Cz": (4, 4), "CB2": (8, 6)}.items():
        assert maps[0, 0, 2 * row + 1, 2 * column + 1] == CAP_CHANNELS.index(name) + 1


def test_the_order_of_channels_changes_nothing():
    x, order = torch.randn(3, 62, 2), torch.randperm(62)
    torch.testing.assert_close(scalp_maps(x[:, order], [CAP_CHANNELS[i] for i in order]), scalp_maps(x, CAP_CHANNELS))


def test_other_10_05_electrodes_land_where_they_belong():
    found = cells(["AFz", "AF7", "AF8", "Iz", "TP10", "Cz"])
    assert found["AFz"] == (1, 4)
    assert found["AF7"][1] < 3 < 5 < found["AF8"][1]
    assert found["Iz"] == (8, 4)
    assert found["TP10"][1] == 8


@given(st.lists(st.sampled_from(sorted(standard_positions())), min_size=1, max_size=150, unique=True))
def test_no_electrode_is_ever_lost(channels):
    weights = placement(channels)
    assert ((weights > 0).sum(dim=0) == 1).all()
    torch.testing.assert_close(weights.sum(dim=1)[weights.any(dim=1)].min(), torch.tensor(1.0))


def test_electrodes_that_share_a_cell_are_named(caplog):
    placement([*CAP_CHANNELS, "FCC1h", "CCP1h"])
    assert "averaged" in caplog.text
    assert "FCC1h" in caplog.text


def test_a_cap_with_its_own_names_is_placed_by_position():
    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage("GSN-HydroCel-129"))
    positions = montage.get_positions()["ch_pos"]
    found = cells(["E22", "E9", "E75", "Cz"], positions)  # Fp1, Fp2, Oz and Cz
    assert found["E22"][0] <= 1
    assert found["E22"][1] < 4 < found["E9"][1]
    assert found["E75"] in [(7, 4), (8, 4)]


def test_a_channel_with_no_place_is_named():
    with pytest.raises(InputError, match=r"no place for Ch1.*data\.rename"):
        placement(["Cz", "Ch1"])


def test_every_run_hears_of_shared_cells():
    positions = {f"E{index}": (0.0, index * 1e-4, 0.13) for index in range(20)}
    for _ in range(2):
        with collect_notes() as notes:
            placement(list(positions), positions)
        assert len(notes) == 1
        assert "share a cell" in notes[0]

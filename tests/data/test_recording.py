import struct
import sys

import h5py
import mne
import numpy as np
import pytest

from emonet.data.formats import from_array, read_recording
from emonet.errors import InputError
from emonet.inference.sources import as_recordings
from tests.data.writers import cut_short, make_raw, samples, write_bdf, write_fif, write_mat

SIGNAL = np.arange(3 * 200).reshape(3, 200)
HINTS = {"sfreq": 100, "unit": "mV", "channels": ["C3", "Cz", "C4"]}


@pytest.mark.parametrize("stored", [SIGNAL, SIGNAL.T], ids=["rows", "columns"])
@pytest.mark.parametrize("form", ["npy", "5", "7.3"])
def test_arrays_are_read_either_way_round(tmp_path, form, stored):
    path = tmp_path / ("a.npy" if form == "npy" else "a.mat")
    if form == "npy":
        np.save(path, stored.astype("i2"))
    else:
        write_mat(path, {"eeg": stored, "times": np.arange(200.0)}, form)
    np.testing.assert_array_equal(samples(read_recording(path, **HINTS), ["C4", "C3"]), SIGNAL[[2, 0]] * 1000)
    with pytest.raises(InputError, match=r"--sfreq.*--unit.*--channels"):
        read_recording(path)
    with pytest.raises(InputError, match="has 2 names"):
        read_recording(path, **HINTS | {"channels": ["C3", "C4"]})


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matlab_file_may_describe_itself(tmp_path, version):
    content = {"a": SIGNAL, "b": -SIGNAL, "Fs": 250.0, "unit": "uV", "channels": ["C3", "Cz", "C4"]}
    path = write_mat(tmp_path / "a.mat", content, version)
    with pytest.raises(InputError, match="column 'variable'"):
        read_recording(path)
    recording = read_recording(path, variable="b")
    assert (recording.sfreq, recording.channels) == (250, ("C3", "Cz", "C4"))
    np.testing.assert_array_equal(samples(recording), -SIGNAL)
    assert recording.identity != read_recording(path, variable="a").identity


def test_an_array_past_the_limit_is_refused_unread(tmp_path):
    path = write_mat(tmp_path / "a.mat", {"Fs": 100.0}, "7.3")
    with h5py.File(path, "r+") as file:
        file.create_dataset("eeg", (10**10, 3), "f8", chunks=True).attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(InputError, match="240,000 MB, over the limit"):
        read_recording(path, **HINTS)


def test_an_npy_file_of_objects_is_not_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}, {}]))
    with pytest.raises(InputError, match="array of numbers"):
        read_recording(tmp_path / "a.npy", **HINTS)


@pytest.mark.parametrize("suffix", ["edf", "bdf", "fif", "vhdr", "set", "cnt", "npy", "mat", "csv", "docx"])
@pytest.mark.parametrize("content", [b"", b"<html>Please log in</html>" * 50], ids=["empty", "html"])
def test_empty_and_mislabelled_files_are_refused_by_name(tmp_path, suffix, content):
    (tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.{suffix} "):
        read_recording(tmp_path / f"a.{suffix}", **HINTS)


def test_bdf_that_is_called_edf_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds BDF, not EDF"):
        read_recording(write_bdf(tmp_path / "a.edf", HINTS["channels"], SIGNAL, 100))


@pytest.mark.parametrize("suffix", ["bdf", "fif", "npy", "mat", "vhdr"])
def test_truncated_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    {
        "bdf": lambda: write_bdf(path, HINTS["channels"], SIGNAL, 100),
        "fif": lambda: write_fif(path),
        "npy": lambda: np.save(path, SIGNAL),
        "mat": lambda: write_mat(path, {"eeg": SIGNAL}),
        "vhdr": lambda: mne.export.export_raw(path, make_raw(), verbose="error"),
    }[suffix]()
    cut_short(path.with_suffix(".eeg") if suffix == "vhdr" else path)
    with pytest.raises(InputError, match=r"truncated|whole"):
        read_recording(path, **HINTS)


def test_unit_applies_only_to_a_file_that_states_none(tmp_path, caplog):
    blank = write_bdf(tmp_path / "blank.bdf", ["Cz"], SIGNAL[:1], 100, unit="")
    stated = write_bdf(tmp_path / "stated.bdf", ["Cz"], SIGNAL[:1], 100)
    np.testing.assert_allclose(samples(read_recording(blank, unit="mV")), SIGNAL[:1] * 1000, atol=1e-6)
    np.testing.assert_allclose(samples(read_recording(stated, unit="mV")), SIGNAL[:1], atol=1e-6)
    assert "stated.bdf states its own unit" in caplog.text


def write_cnt(path, dtype, declared, signal=SIGNAL, block=1):
    """A Neuroscan file of one µV a step, with ``block`` samples of each channel in turn."""
    header, width = bytearray(900 + 75 * 3), np.dtype(dtype).itemsize
    end = len(header) + signal.size * width
    header[225:243] = b"01/02/20\0\0" + b"10:00:00"
    for offset, layout, value in ((370, "<H", 3), (376, "<H", 100), (864, "<i", declared), (886, "<i", end)):
        struct.pack_into(layout, header, offset, value)
    struct.pack_into("<i", header, 894, block * width if block > 1 else 0)
    for index, name in enumerate((b"C3", b"Cz", b"VEO")):
        start = 900 + 75 * index
        header[start : start + len(name)] = name
        for offset, value in ((19, index), (23, index**2), (59, 204.8), (71, 1)):
            struct.pack_into("<f", header, start + offset, value)
    blocks = signal.reshape(3, -1, block).transpose(1, 0, 2)
    path.write_bytes(header + blocks.astype(dtype).tobytes() + struct.pack("<Bii", 2, 0, 0))
    return path


@pytest.mark.parametrize("declared", [200, 0, -732, 77])
@pytest.mark.parametrize(("dtype", "size"), [("<i2", 3), ("<i2", 3000), ("<i4", 20), ("<i4", 3000), ("<i4", 10**6)])
def test_the_width_of_neuroscan_samples_is_never_guessed_silently(tmp_path, caplog, dtype, size, declared):
    signal = np.random.default_rng(0).normal(0, size, (3, 200)).round()
    recording = read_recording(write_cnt(tmp_path / "a.cnt", dtype, declared, signal))
    np.testing.assert_allclose(samples(recording), signal, rtol=1e-5)
    assert recording.kinds == {"VEO": "eog"}
    assert (f"look like {8 * np.dtype(dtype).itemsize} bits" in caplog.text) == (declared != 200)


def test_neuroscan_samples_that_do_not_tell_their_width_need_the_setting(tmp_path):
    path = write_cnt(tmp_path / "a.cnt", "<i4", 0, 0 * SIGNAL)
    with pytest.raises(InputError, match=r"16 or 32 bits.*data\.bits"):
        read_recording(path)
    assert read_recording(path, bits=32).n_times == 200


@pytest.mark.parametrize(("name", "package", "extra"), [("a.cnt", "antio", "ant"), ("a.cdt", "curryreader", "curry")])
def test_an_optional_reader_is_asked_for_by_its_extra(tmp_path, monkeypatch, name, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"RIFF" * 100)
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        read_recording(tmp_path / name)


def test_renamed_brainvision_files_with_another_spelling_of_the_unit_are_read(tmp_path):
    raw = make_raw()
    mne.export.export_raw(tmp_path / "old.vhdr", raw, verbose="error")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    header = tmp_path / "new.vhdr"
    header.write_text(header.read_text(encoding="utf-8").replace("µV", "microvolts"), encoding="utf-8")
    recording = read_recording(header)
    assert recording.kinds == {}
    np.testing.assert_allclose(samples(recording), raw.get_data() * 1e6, atol=1e-3)


@pytest.mark.parametrize("page", ["Codepage=ANSI", ""])
def test_brainvision_markers_may_be_in_a_windows_code_page(tmp_path, page):
    raw = make_raw().set_annotations(mne.Annotations([1], [2], ["colère"]))
    mne.export.export_raw(tmp_path / "a.vhdr", raw, verbose="error")
    markers = tmp_path / "a.vmrk"
    markers.write_text(markers.read_text(encoding="utf-8").replace("Codepage=UTF-8", page), encoding="cp1252")
    assert [(e.onset, e.label) for e in read_recording(tmp_path / "a.vhdr").annotations] == [(1, "Comment/colère")]


def test_raw_epochs_arrays_and_paths_give_the_same_microvolts(tmp_path):
    raw = make_raw()
    expected, names = raw.get_data() * 1e6, np.array(raw.ch_names)
    np.save(tmp_path / "a.npy", raw.get_data())
    for source, hints in (
        (raw, [None] * 3),
        (raw.get_data(), [100, names, "V"]),
        (tmp_path / "a.npy", [100, names, "V"]),
    ):
        [(recording, _)] = as_recordings(source, *hints)
        np.testing.assert_allclose(samples(recording, raw.ch_names), expected)
    pieces = as_recordings(mne.make_fixed_length_epochs(raw, 5, verbose="error"), None, None, None)
    assert [onset for _, onset in pieces] == [0, 5]
    np.testing.assert_allclose(samples(pieces[1][0]), expected[:, 500:])


def test_an_array_in_memory_must_be_channels_by_times():
    with pytest.raises(InputError, match=r"shape \(3, times\)"):
        from_array(SIGNAL.T, 100, HINTS["channels"], "uV", "The array")

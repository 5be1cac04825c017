"""Write small files in the formats that the readers take."""

import pickle
import struct

import h5py
import mne
import numpy as np
from scipy.io import savemat


def samples(recording, channels=None, span=None):
    """Read channels by name, in µV, over (onset, duration) or everything."""
    picks = [recording.channels.index(name) for name in channels or recording.channels]
    onset, duration = span or (0, recording.duration)
    return recording.read(picks, round(onset * recording.sfreq), round((onset + duration) * recording.sfreq))


def make_raw(channels=("Fp1", "Fp2", "Cz"), seconds=10, sfreq=100, kinds="eeg", seed=0):
    signal = np.random.default_rng(seed).normal(0, 10e-6, (len(channels), seconds * sfreq))
    return mne.io.RawArray(signal, mne.create_info(list(channels), sfreq, kinds), verbose="error")


def write_fif(path, raw=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    (make_raw() if raw is None else raw).save(path, verbose="error")
    return path


def write_mat(path, variables, version="5"):
    """Dicts become structs, and lists become cells."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if version == "5":
        savemat(path, _with_cells(variables), do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write_hdf5(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _with_cells(value):
    if isinstance(value, dict):
        return {key: _with_cells(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    cell = np.empty((len(value), 1), dtype=object)
    for index, item in enumerate(value):
        cell[index, 0] = _with_cells(item)
    return cell


def _write_hdf5(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _write_hdf5(node, key, item)
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        references = [_write_hdf5(store, str(len(store)), item).ref for item in value]
        node, kind = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    else:
        array = np.atleast_2d(value)
        node = group.create_dataset(name, data=array.T)
        kind = "double" if array.dtype.kind == "f" else array.dtype.name
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def write_python2_pickle(path, arrays):
    """Python 2 wrote an array's bytes as a string, which Python 3 cannot do."""

    def text(content):
        return pickle.BINSTRING + struct.pack("<i", len(content)) + content

    out = b"\x80\x02}("
    for key, array in arrays.items():
        shape = b"(" + b"".join(b"J" + struct.pack("<i", length) for length in array.shape) + b"t"
        dtype = b"cnumpy\ndtype\n" + text(b"f8") + b"K\x00K\x01\x87R(K\x03" + text(b"<")
        dtype += b"NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb"
        out += text(key.encode()) + b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85"
        out += text(b"b") + b"\x87R(K\x01" + shape + dtype + b"\x89" + text(array.astype("<f8").tobytes()) + b"tb"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(out + b"u.")
    return path


def write_bdf(path, names, signal, sfreq, unit="uV"):
    """Write whole numbers (channels, times), one unit a step, in records of 1 s. Names may be blank."""
    count, records = len(names), signal.shape[1] // sfreq

    def fields(width, *values):
        return b"".join(str(value).encode().ljust(width) for value in values)

    header = b"\xffBIOSEMI" + fields(80, "", "") + b"01.01.1012.00.00" + fields(8, 256 * (count + 1))
    header += fields(44, "24BIT") + fields(8, records, 1) + fields(4, count) + fields(16, *names)
    limits = (-(2**23), 2**23 - 1) * 2
    for width, value in ((80, ""), (8, unit), *((8, limit) for limit in limits), (80, ""), (8, sfreq), (32, "")):
        header += fields(width, *[value] * count)
    blocks = np.ascontiguousarray(signal.reshape(count, records, sfreq).transpose(1, 0, 2), "<i4")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header + blocks.view("u1").reshape(-1, 4)[:, :3].tobytes())
    return path


def cut_short(path, lost=101):
    path.write_bytes(path.read_bytes()[:-lost])
    return path

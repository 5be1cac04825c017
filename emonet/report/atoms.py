"""The atoms that NMF has learned."""

import numpy as np

from emonet.features.spectra import Spectrum
from emonet.inference.decoder import Decoder
from emonet.models.nmf import GNMF, NMF
from emonet.report.canvas import Gallery

_MOST_ELECTRODES = 3


def draw_atoms(decoder: Decoder, gallery: Gallery) -> None:
    """Draw a decoder's atoms as a heat map, if it has atoms of spectra."""
    model, features = decoder.model, decoder.frontend.features
    if not (isinstance(model, NMF) and isinstance(features, Spectrum)):
        return
    freqs = np.array(features.frequencies(decoder.sfreq))
    level = 10 * np.log10(model.atoms.cpu().numpy().T.reshape(-1, len(features.electrodes), len(freqs)))
    mean = 10 * np.log10((10 ** (level / 10)).mean(axis=0))
    roles = model.roles.cpu().numpy() if isinstance(model, GNMF) else np.zeros(len(level), int)
    names = [*(f"tied by {name}" for name in model.groups), "free"] if isinstance(model, GNMF) else ["atoms"]
    kinds, sizes = np.unique(roles, return_counts=True)
    shown = np.sort(level.std(axis=0).mean(axis=-1).argsort()[-_MOST_ELECTRODES:])
    where = ", where they differ most" if len(shown) < len(features.electrodes) else ""
    with gallery.figure("atoms", 3.5 + 3 * len(shown), 5.5, f"Learned atoms, relative to their mean{where}") as drawn:
        grid = drawn.subplots(len(kinds), len(shown), sharex=True, squeeze=False, height_ratios=list(sizes))
        for row, kind in zip(grid, kinds, strict=True):
            for electrode, axes in zip(shown, row, strict=True):
                image = (level - mean)[roles == kind, electrode]
                drawing = axes.pcolormesh(freqs, np.arange(len(image)) + 1, image, cmap="RdBu_r", vmin=-10, vmax=10)
                axes.set(ylim=(len(image) + 0.5, 0.5), yticks=[1, len(image)])
            row[0].set_ylabel(names[kind])
        for top, bottom, electrode in zip(grid[0], grid[-1], shown, strict=True):
            top.set_title(features.electrodes[electrode])
            bottom.set_xlabel("Hz")
        drawn.colorbar(drawing, ax=grid, label="dB")

"""Remove blinks with MNE's ICA before emonet sees a recording.

emonet train data=table data.path=trials.csv +preprocess._target_=own_cleaning.remove_blinks
emonet predict final.ckpt recording.edf --allow own_cleaning.remove_blinks
"""

import mne


def remove_blinks(raw: mne.io.BaseRaw, eye_channel: str = "Fp1") -> mne.io.BaseRaw:
    """Take out the independent components that follow ``eye_channel``."""
    high_passed = raw.copy().filter(l_freq=1.0, h_freq=None)
    ica = mne.preprocessing.ICA(n_components=0.999, random_state=0)  # a fixed seed, so that predictions repeat
    ica.fit(high_passed)
    ica.exclude, _ = ica.find_bads_eog(high_passed, ch_name=eye_channel, measure="correlation", threshold=0.8)
    return ica.apply(raw)

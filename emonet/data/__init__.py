"""Read or simulate recordings, and give trials in microvolts with their subject, session and targets."""

from emonet.data.simulated_eeg import simulate_eeg
from emonet.data.table import read_table

__all__ = ["read_table", "simulate_eeg"]

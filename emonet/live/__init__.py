"""Decode a signal while it is recorded: from Lab Streaming Layer, or from a file that is played."""

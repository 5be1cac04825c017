"""Fit the work to the machine: devices, precision, threads, limits, leases and worker processes."""

"""Seeds that depend on names, not on the order of the work."""

import hashlib


def derive_seed(*parts: object) -> int:
    """Make a seed from names, so that a fold's result does not depend on which other folds there are."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4])

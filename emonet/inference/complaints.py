"""What a decoder has to say of a signal that it is given."""

from collections.abc import Sequence
from dataclasses import replace

from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.features.quality.faults import channel_complaints
from emonet.features.quality.measures import Quality
from emonet.features.quality.profile import Profile


def complaints_of(pieces: Sequence[Windows], frontend: Frontend, profile: Profile | None) -> dict[str, str]:
    """Give a sentence for each kind of fault in the pieces of one source, with its likely cause and the remedy."""
    rejected = sum(piece.rejected for piece in pieces)
    lost = sum(piece.lost for piece in pieces)
    found: dict[str, str] = {}
    for piece in pieces:
        found = replace(piece, rejected=rejected, lost=lost if piece.lost else 0).complaints() | found
    quality = Quality.join([piece.quality for piece in pieces if piece.quality])
    if quality:
        found |= channel_complaints(quality, frontend.measured_channels)
    if quality and profile:
        found |= profile.complaints(quality, frontend.scalp)
    return found

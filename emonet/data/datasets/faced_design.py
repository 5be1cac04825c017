"""What FACED's original release and its BIDS copy share: the subjects, the clips and their emotions."""

SUBJECTS = range(123)
CLIPS = range(1, 29)
TRIAL_SECONDS = 30  # the end of each clip

_EMOTIONS = (  # each with its polarity and its clips
    ("anger", "negative", (1, 2, 3)),
    ("disgust", "negative", (4, 5, 6)),
    ("fear", "negative", (7, 8, 9)),
    ("sadness", "negative", (10, 11, 12)),
    ("neutral", "neutral", (13, 14, 15, 16)),
    ("amusement", "positive", (17, 18, 19)),
    ("inspiration", "positive", (20, 21, 22)),
    ("joy", "positive", (23, 24, 25)),
    ("tenderness", "positive", (26, 27, 28)),
)

#: The columns ``label`` and ``polarity`` of each clip.
CLASSES = {clip: {"label": label, "polarity": polarity} for label, polarity, clips in _EMOTIONS for clip in clips}

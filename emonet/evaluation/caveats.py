"""What a reader must know beside a score. Each caveat is a sentence, under the name of its kind.

Those that come from the design hold for every band and member, so they are also notes of the run.
"""

import numpy as np
from scipy.special import fdtrc

from emonet.evaluation.design import Design
from emonet.evaluation.outcomes import Outcomes, centred
from emonet.evaluation.shuffling import Test
from emonet.notes import note

LEVEL = 0.05  # of significance
_BLOCKED = 0.5  # of the way from chance to a perfect score


def design_caveats(design: Design, outcomes: Outcomes, test: Test, column: str = "label") -> dict[str, str]:
    """Name what the model could have recognised in place of the label, and a test that cannot succeed."""
    caveats = {}
    seen = design.layout.seen
    label_unit, _ = outcomes.carrier
    if design.one_stimulus_a_class:
        caveats["stimulus"] = "Each class has one stimulus, so the score can come from recognising the stimulus."
    elif seen["stimulus"] and design.names_stimuli:
        caveats["stimulus"] = (
            "The same stimuli were in training and test, so the score can come from recognising the stimulus. "
            "To test on new ones, use protocol=cross_subject_stimulus, or within_subject with protocol.unit=stimulus."
        )
    if label_unit == "subjects" and seen["subject"]:
        caveats["subject"] = (
            "Each subject has one label and was in both training and test, so the score can come from recognising "
            "the person. protocol=cross_subject tests on new ones."
        )
    elif seen["session"] and _sessions_differ(*design.every_trial(column)):
        caveats["session"] = (
            "A subject's sessions differ in their labels and were in both training and test, so the score can come "
            "from recognising the session. protocol=cross_session tests on new ones."
        )
    if test.least >= LEVEL:
        caveats["few"] = (
            f"There are too few {test.over} for any p below {LEVEL}: the least possible is {test.least:.2g}, and the "
            f"interval is rough. Test on more {test.over}."
        )
    for caveat in caveats.values():
        note(caveat)
    return caveats


def _sessions_differ(truth: np.ndarray, subject: np.ndarray, session: np.ndarray) -> bool:
    """Say whether the trials' labels differ between a subject's sessions, by the F-test of a nested ANOVA."""
    total_squares = np.square(centred(truth, subject)).sum()
    within_squares = np.square(centred(truth, session)).sum()
    between_df = session.max() - subject.max()
    within_df = len(truth) - session.max() - 1
    if not between_df or not within_df or total_squares <= within_squares:
        return False
    between_mean_square = (total_squares - within_squares) / between_df
    f_ratio = between_mean_square * within_df / max(within_squares, 1e-12 * total_squares)
    return fdtrc(between_df, within_df, f_ratio) < LEVEL


def is_blocked(time: float, chance: float) -> bool:
    """Say whether the score of ``time`` alone is so high that the classes must have come in blocks."""
    return time >= chance + _BLOCKED * (1 - chance)


def time_caveat(time: float | None, score: float, chance: float, p: float, measure: str) -> dict[str, str]:
    """Warn where the design is blocked, or where ``time`` alone does as well as a model that beats chance."""
    if time is None:
        return {}
    explains_the_effect = p < LEVEL and time >= score
    if not (is_blocked(time, chance) or explains_the_effect):
        return {}
    caveat = (
        f"Time in the session alone predicts the label ({measure} {time:.2f}, chance {chance:.2f}), so the score can "
        "come from slow drift. Only a design that mixes the order of trials can rule that out."
    )
    note(caveat)
    return {"time": caveat}


def below_chance_caveat(high: float, chance: float) -> dict[str, str]:
    """Warn where even ``high``, the top of the score's interval, is below chance."""
    if high >= chance:
        return {}
    return {
        "below_chance": "The score is below chance, which is no evidence of an effect. It happens when what is held "
        "out leaves the training data leaning the other way, or when the labels mean something else than in training."
    }

"""How well two arms match in brightness and calibre, by what is usual within this volume."""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.survey import BRIGHTNESS, CALIBRE, Survey

_STRETCHES = np.array([(3, 15), (3, 60)])  # nodes along an arm, clear of what it meets
_MEASURES = [BRIGHTNESS, CALIBRE]
_SAMPLES = 2000
_GUESS, _GUESS_WEIGHT = 0.05, 5  # a variance, and how many samples it counts for
_LEAST_VARIANCE = 0.005  # 7%: no measurement is finer


class Likeness:
    """The variances, each (stretches, measures), ``within`` one neurite and ``between`` any two."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        rows = np.arange(0, len(survey.places), 1 + len(survey.places) // _SAMPLES)
        halves = survey.windows(rows[:, None], np.array([1, -1]), _STRETCHES)[..., _MEASURES]
        fits = survey.curves.to_ends[rows, None, None] >= 0.6 * _STRETCHES[:, 1:]
        squares = np.minimum((halves[:, 0] - halves[:, 1]) ** 2 / 2, 1) * fits
        self.within = (squares.sum(0) + _GUESS * _GUESS_WEIGHT) / (fits.sum(0) + _GUESS_WEIGHT)
        self.between = np.maximum(halves.mean(1).var(0) - self.within / 2, _LEAST_VARIANCE)

    def __call__(self, rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """For (m, 2) sides with two ``ways`` each: the main arm against both of the other side.

        Gives the differences, and their log-odds of being of one neurite, were they normal.
        """
        means = self.survey.windows(rows[..., None], ways, _STRETCHES)[..., _MEASURES]
        room = self.survey.room(rows[..., None], ways)[..., None, None]
        variances = self.within * np.sqrt(np.maximum(_STRETCHES[:, 1:] / (room + 1), 1))
        difference = np.abs(means[:, :, :1] - means[:, ::-1])
        one = variances[:, :, :1] + variances[:, ::-1] + _LEAST_VARIANCE
        two = one + 2 * self.between
        odds = (np.log(two / one) - difference**2 * (1 / one - 1 / two)) / 2
        return np.stack([np.sqrt(difference), np.arcsinh(odds)], -1)

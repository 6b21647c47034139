"""A tracing from a file gets the same doubts however its image and its plane are stored."""

from dataclasses import replace

import numpy as np
import pytest

import gpurecon
from gpurecon import tracing


def doubts(forest, image=None, **options):
    table = tracing.uncertain_joins(forest, image, count=1000, include_open=True, **options)
    assert len(table) > 3
    return dict(zip(table["node"], table["doubt"], strict=True))


@pytest.mark.parametrize("polarity", ["auto", "dark"])
def test_an_inverted_image_gives_the_same_doubts(block, polarity):
    image, forest = block[0].astype(np.float32), block[1]
    bright = doubts(forest, image)
    assert doubts(forest, image.max() - image, polarity=polarity) == pytest.approx(bright, abs=1e-4)
    assert doubts(forest, image.max() - image, polarity="bright") != pytest.approx(bright, abs=0.01)


@pytest.mark.parametrize("z", [1, -3.7, 250])
@pytest.mark.parametrize("has_image", [False, True])
def test_a_plane_is_one_at_any_z(block, z, has_image):
    flat = replace(block[1], points=block[1].points * (0, 1, 1))
    image = block[0].max(0) if has_image else None
    lifted = replace(flat, points=flat.points + np.array([z, 0, 0]))
    assert doubts(lifted, image) == pytest.approx(doubts(flat, image), abs=1e-4)


def test_an_unknown_polarity_is_refused(block):
    with pytest.raises(gpurecon.SettingsError, match="polarity"):
        tracing.uncertain_joins(block[1], block[0], polarity="black")

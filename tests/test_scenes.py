import numpy as np
import pytest

from gpurecon import generate_block


def test_a_seed_fixes_the_block():
    first, again, other = (generate_block((24, 24, 24), seed=s, varied=True)[0] for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("seed", range(12))
def test_the_truth_lies_on_the_signal(seed):
    image, truth = generate_block((48, 48, 48), seed=seed, varied=True)
    assert len(truth) > 10
    assert image[*truth.points.round().astype(int).T].mean() > image.mean()

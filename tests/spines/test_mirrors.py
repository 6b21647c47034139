"""The spine network's outputs do not depend on which way round a stack lies."""

import numpy as np
import pytest

from gpurecon import scenes
from gpurecon.imaging.intensity import measure_levels
from gpurecon.network.checkpoint import load_network, shipped_checkpoint
from gpurecon.spines.detection.mirrors import mean_over_mirrors


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("axis", [1, 2])
def test_a_mirrored_stack_with_odd_sides_gives_the_mirrored_heads(axis, is_masked):
    stack = scenes.dendrite(3)[0].data[0, :, 9:70, :85]
    network, levels = load_network(shipped_checkpoint("spines")), measure_levels(stack)
    is_needed = np.ones(-(-np.array(stack.shape) // 2), bool) if is_masked else None

    def head_map(image):
        whole = tuple(slice(0, side) for side in image.shape)
        return mean_over_mirrors(network, levels, image, is_needed).within(whole)["head"].numpy()

    heads = head_map(stack)
    assert heads.max() > 0.5
    np.testing.assert_allclose(np.flip(head_map(np.flip(stack, axis)), axis), heads, atol=1e-5)

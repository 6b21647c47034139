"""Teaching a tracing network its own mean over mirror images."""

import numpy as np
from gpurecon.training.neurites.distillation import TaughtPatches
from gpurecon.training.patches import Patch

import gpurecon
from gpurecon.imaging.intensity import measure_levels
from gpurecon.network.checkpoint import shipped_checkpoint


def test_a_teachers_targets_fit_the_patch_in_every_mirror_image(rng):
    line = gpurecon.Forest([[16, 0, 0], [16, 31, 31]], [-1, 0])
    image = rng.poisson(20 + 200 * gpurecon.render_field(line, (32,) * 3) ** 2).astype(np.float32)
    teacher = gpurecon.load_network(shipped_checkpoint())
    patches = TaughtPatches(teacher, lambda *_: [Patch(image, measure_levels(image), {})])
    for patch in patches(rng, 0, 8):
        is_bright = patch.image > 170
        assert patch.targets["field"][is_bright].mean() > 0.7
        _, y, x = np.nonzero(is_bright)
        yx_product = np.average(patch.targets["direction"][5], weights=patch.targets["on_neurite"])
        assert yx_product * np.corrcoef(y, x)[0, 1] > 0.25  # it is ±0.5 on a diagonal

import numpy as np
import pytest
import torch
from gpurecon.training.calibration import centred, raise_crests
from gpurecon.training.patches import Patch

import gpurecon
from gpurecon.imaging.intensity import measure_levels
from gpurecon.network.checkpoint import save_checkpoint

Z, Y, _ = np.indices((32, 32, 32)) - 16
TUBE = np.random.default_rng(0).poisson(100 + 300 * np.exp(-(Z**2 + Y**2) / 3))
LINE = gpurecon.Forest([[16, 16, x] for x in range(2, 30)], np.arange(28) - 1)


def test_a_tracing_beside_its_neurite_is_centred():
    beside = gpurecon.Forest(np.add(LINE.points, (1, -1.3, 0)), LINE.parent)
    np.testing.assert_allclose(centred(beside, TUBE).points[1:], LINE.points[1:], atol=0.3)


def test_a_low_field_is_raised(tmp_path):
    network = gpurecon.load_network()
    network.bias.data -= 3
    save_checkpoint(network, path := tmp_path / "a.pt", provenance={})
    before = np.median(gpurecon.predict(TUBE, checkpoint=path)[16, 16])
    patch = Patch(TUBE, measure_levels(TUBE), {"field": gpurecon.render_field(LINE, TUBE.shape)})
    raise_crests(path, [patch], torch.device("cpu"))
    after = np.median(gpurecon.predict(TUBE, checkpoint=path)[16, 16])
    assert before < 0.75 < after == pytest.approx(0.82, abs=0.04)

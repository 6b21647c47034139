import numpy as np
import pytest
import torch

import gpurecon
from gpurecon.network import inference
from gpurecon.network.screening import standing_out
from gpurecon.network.sparse import Cells, sparse_outputs
from gpurecon.network.unet import FieldNetwork, Output

Z, Y, X = np.ogrid[:64, :128, :128]
TUBE = np.exp(-((Z - 31.3) ** 2 / 4.5 + (Y - 40 - X / 3) ** 2 / 2))


@pytest.mark.parametrize(("dims", "local_contrast"), [(3, True), (3, False), (2, True)])
def test_on_all_cells_it_is_the_network(dims, local_contrast, rng):
    outputs = {"field": Output(is_fine=True), "direction": Output(maps=3)}
    network = FieldNetwork(
        (4, 6, 8),
        outputs=outputs,
        dims=dims,
        local_contrast=local_contrast,
        leak=0.1,
        with_monai=False,
    )
    image = torch.from_numpy(rng.standard_normal((8, 16, 24)[-dims:], np.float32))
    cells = Cells.of(torch.ones([side // 2 for side in image.shape], dtype=torch.bool))
    with torch.no_grad():
        values = network._folded(image[None, None]).reshape(-1, 2**dims)
        rows = sparse_outputs(network, values, cells, cells, torch.float32)
        dense = network(image[None, None], all_outputs=True)
    torch.testing.assert_close(rows[:, :-3], network._folded(dense["field"]).reshape(-1, 2**dims))
    torch.testing.assert_close(rows[:, -3:], dense["direction"][0].flatten(1).T)


def test_shaded_noise_is_passed_over_and_a_faint_neurite_is_not(rng):
    image = torch.from_numpy(rng.poisson(80 + 0.3 * X + 20 * TUBE).astype("f4"))
    is_bright = standing_out(image, 10, 0).numpy()
    on_tube = np.broadcast_to(TUBE, image.shape)[::2, ::2, ::2] > 0.3
    assert is_bright[on_tube].mean() > 0.9
    assert is_bright[:10].mean() < 0.002


def test_a_sparse_image_costs_little_and_gives_the_same_field(rng, monkeypatch):
    image, seen = rng.poisson(100 + 60 * TUBE), []
    monkeypatch.setattr(
        inference,
        "sparse_outputs",
        lambda *given: seen.append(len(given[1])) or sparse_outputs(*given),
    )
    sparse, dense = (gpurecon.predict(image, skip_empty=skips) for skips in (True, False))
    assert 0 < 8 * sum(seen) < 0.1 * image.size
    assert np.abs(sparse - dense)[dense > 0.3].mean() < 0.03
    assert not gpurecon.predict(rng.normal(100, 10, (32, 32, 32))).round(2).any()


def test_same_on_a_device(rng, accelerator):
    image = rng.poisson(100 + 60 * TUBE)[16:48]
    np.testing.assert_allclose(
        gpurecon.predict(image, device=accelerator), gpurecon.predict(image), atol=0.08
    )

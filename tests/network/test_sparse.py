import numpy as np
import pytest
import torch
from torch.nn import functional

import gpurecon
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.kernels.filters import local_maximum
from gpurecon.network import inference
from gpurecon.network.cells import Cells, cell_maxima
from gpurecon.network.screening import standing_out
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.unet import FieldNetwork, Output
from gpurecon.network.winograd import convolved

Z, Y, X = np.ogrid[:64, :128, :128]
TUBE = np.exp(-((Z - 31.3) ** 2 / 4.5 + (Y - 40 - X / 3) ** 2 / 2))


@pytest.mark.parametrize(
    ("shape", "local_contrast"), [((8, 16, 24), True), ((40, 48, 56), False), ((96, 120), True)]
)
def test_on_all_cells_it_is_the_network(shape, local_contrast, rng, monkeypatch):
    monkeypatch.setattr(inference, "standing_out", lambda image, *_: cell_maxima(image) > -9)
    outputs = {"field": Output(is_fine=True), "direction": Output(maps=3)}
    network = FieldNetwork(
        (4, 6, 8),
        outputs=outputs,
        dims=len(shape),
        local_contrast=local_contrast,
        leak=0.1,
        with_monai=False,
    )
    given = network, Levels(0, 0.3), rng.standard_normal((1, *shape)[-3:]), torch.device("cpu")
    sparse, dense = (inference.network_outputs(*given, skipped=s) for s in ("tiles", "nothing"))
    torch.testing.assert_close(sparse, dense, atol=1e-4, rtol=0)


@pytest.mark.parametrize("side", [2, 4])
def test_blocks_give_torchs_convolution_where_nothing_is_left_out(side, rng):
    layer, values = torch.nn.Conv3d(3, 5, 3, padding=1), torch.randn(3, 9, 10, 11)
    blocks = torch.from_numpy(rng.random([-(-n // side) for n in values.shape[1:]]) < 0.9)
    cells = Cells(side * blocks.nonzero(), side, values.shape[1:])
    rows = functional.pad(values[:, *cells.places.T].T, (0, 0, 0, 2))
    whole = (~local_maximum(~cells.mask, [1] * 3)).nonzero()
    with torch.no_grad():
        found = convolved(rows, cells.table, side, layer, 1.0)[cells.at(whole)]
        torch.testing.assert_close(found, layer(values)[:, *whole.T].T, atol=1e-4, rtol=0)
    assert len(whole) > 20


def test_shaded_noise_is_passed_over_and_a_faint_neurite_is_not(rng):
    image = torch.from_numpy(rng.poisson(80 + 0.3 * X + 20 * TUBE).astype("f4"))
    is_bright = standing_out(image, 10, 0).numpy()
    on_tube = np.broadcast_to(TUBE, image.shape)[::2, ::2, ::2] > 0.3
    assert is_bright[on_tube].mean() > 0.9
    assert is_bright[:10].mean() < 0.002


def sparse_field(image, device="cpu"):
    recipe = FieldRecipe("network", levels=measure_levels(image))
    return FieldMaker(recipe, torch.device(device))(image).field


def test_a_sparse_image_costs_little_and_gives_the_same_field(rng, monkeypatch):
    image, seen = rng.poisson(100 + 60 * TUBE), []
    monkeypatch.setattr(
        inference,
        "sparse_outputs",
        lambda *given: seen.append(len(given[1])) or sparse_outputs(*given),
    )
    sparse, dense = sparse_field(image), gpurecon.predict(image, scale=1, skip_empty=False)
    assert 0 < 8 * sum(seen) < 0.1 * image.size
    assert np.abs(sparse - dense)[dense > 0.3].mean() < 0.03
    assert not gpurecon.predict(rng.normal(100, 10, (32, 32, 32))).round(2).any()


def test_same_on_a_device(rng, accelerator):
    image = rng.poisson(100 + 60 * TUBE)[16:48]
    np.testing.assert_allclose(sparse_field(image, accelerator), sparse_field(image), atol=0.08)


def test_a_lone_bright_axon_does_not_swell_into_a_soma():
    image = np.where(TUBE > 0.2, 255, 0) * (1 + np.sin(X / 2) > 0.3) + 0.0 * Z
    maker = FieldMaker(FieldRecipe("network", levels=measure_levels(image)), torch.device("cpu"))
    assert maker(image).soma.max() < -1

import numpy as np
import pytest
import torch
from skimage.measure import block_reduce
from torch.nn import functional

import gpurecon
from gpurecon.fields.calibration import plan_at_own_scale
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.options import FieldOptions
from gpurecon.fields.plan import FieldPlan
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.kernels.filters import local_maximum
from gpurecon.network import inference
from gpurecon.network.screening import (
    find_foreground,
    remove_isolated_specks,
    supervoxel_means_and_maxima,
)
from gpurecon.network.sparse import sparse_outputs
from gpurecon.network.supervoxels import Bricks
from gpurecon.network.unet import FieldNetwork, Output
from gpurecon.network.winograd import convolve_bricks

Z, Y, X = np.ogrid[:64, :128, :128]
TUBE = np.exp(-((Z - 31.3) ** 2 / 4.5 + (Y - 40 - X / 3) ** 2 / 2))


@pytest.mark.parametrize(
    ("shape", "local_contrast"), [((8, 16, 24), True), ((40, 48, 56), False), ((96, 120), True)]
)
def test_on_all_cells_it_is_the_network(shape, local_contrast, rng, monkeypatch):
    monkeypatch.setattr(inference, "find_foreground", lambda means, *_: means > -9)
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
    cells = inference.outputs_where_needed(*given, "tiles")
    for name, maps in inference.network_outputs(*given).items():
        values = cells.values[name]
        assert values.numel() == maps.numel()
        for voxel in np.ndindex(values.shape[2:]):
            places = cells.places * torch.tensor(values.shape[2:]) + torch.tensor(voxel)
            torch.testing.assert_close(values[..., *voxel], maps[:, *places.T], atol=1e-4, rtol=0)


@pytest.mark.parametrize("side", [2, 4])
def test_blocks_give_torchs_convolution_where_nothing_is_left_out(side, rng):
    layer, values = torch.nn.Conv3d(3, 5, 3, padding=1), torch.randn(3, 9, 10, 11)
    blocks = torch.from_numpy(rng.random([-(-n // side) for n in values.shape[1:]]) < 0.9)
    cells = Bricks(side * blocks.nonzero(), side, values.shape[1:])
    rows = functional.pad(values[:, *cells.positions.T].T, (0, 0, 0, 2))
    whole = (~local_maximum(~cells.mask, [1] * 3)).nonzero()
    with torch.no_grad():
        found = convolve_bricks(rows, cells.halo_rows, side, layer, 1.0)[cells.rows_at(whole)]
        torch.testing.assert_close(found, layer(values)[:, *whole.T].T, atol=1e-4, rtol=0)
    assert len(whole) > 20


@pytest.mark.parametrize("shape", [(70, 120, 130), (30, 40)])
def test_the_cells_means_and_peaks_are_scikit_images(shape, rng):
    image = rng.integers(0, 1 << 16, shape, dtype="u2")
    means, peaks = supervoxel_means_and_maxima(image, torch.device("cpu"))
    np.testing.assert_array_equal(means, block_reduce(image, 2, np.mean))
    np.testing.assert_array_equal(peaks, block_reduce(image, 2, np.max))


def bright_cells(image):
    return find_foreground(
        supervoxel_means_and_maxima(image, torch.device("cpu"))[0], 10, 0
    ).numpy()


def test_shaded_noise_is_passed_over_and_a_faint_neurite_is_not(rng):
    image = rng.poisson(80 + 0.3 * X + 20 * TUBE)
    is_bright = bright_cells(image)
    on_tube = np.broadcast_to(TUBE, image.shape)[::2, ::2, ::2] > 0.3
    assert is_bright[on_tube].mean() > 0.9
    assert is_bright[:10].mean() < 0.002


def test_a_crest_in_the_shading_is_passed_over_and_a_dim_soma_is_not(rng):
    soma = (Z - 40) ** 2 + (Y - 90) ** 2 + (X - 30) ** 2 < 20**2
    image = rng.poisson(120 - 0.25 * np.abs(X - 72) + 25 * soma).astype("f4")
    is_bright = bright_cells(image)
    assert is_bright[soma[::2, ::2, ::2]].mean() > 0.99
    assert is_bright[:, :24].mean() < 0.01


def test_only_a_speck_that_is_far_from_all_else_and_from_the_faces_is_passed_over():
    is_bright = torch.zeros(40, 40, 60, dtype=torch.bool)
    is_bright[20:24, 8:12, 10:50] = is_bright[:4, 30:34, 30:34] = True
    is_bright[20:24, 15:19, 30:34] = True
    kept = is_bright.clone()
    is_bright[20:24, 29:33, 12:16] = True
    assert torch.equal(remove_isolated_specks(is_bright), kept)


@pytest.mark.parametrize("shape", [(21, 75, 70), (1, 131, 90)])
def test_cells_land_where_the_whole_tiles_do(shape, rng):
    image = rng.poisson(100 + 60 * np.pad(TUBE, 4)[35:][*map(slice, shape)]).astype("f4")
    image[:, 50:60, :9] = np.nan
    checkpoint = FieldOptions.checked(gpurecon.Volume(image)).checkpoint
    plan, maps = plan_at_own_scale(image, "network", checkpoint, torch.device("cpu")), []
    for skipped in ("tiles", "nothing"):
        maker = FieldMaker(plan, torch.device("cpu"), skipped)
        maker.side, maker.margin = 64, 96
        maps.append(vars(maker(image)))
    for name in maker.outputs:
        np.testing.assert_allclose(maps[0][name], maps[1][name], atol=5e-3)


def sparse_field(image, device="cpu"):
    plan = FieldPlan("network", levels=measure_levels(image))
    return FieldMaker(plan, torch.device(device))(image).field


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
    maker = FieldMaker(FieldPlan("network", levels=measure_levels(image)), torch.device("cpu"))
    assert maker(image).soma.max() < -1

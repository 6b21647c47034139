"""Mirrored twins, and the labels that are made for real stacks."""

import numpy as np
import pytest
import tifffile
import torch
from gpurecon.training.batches import Batch
from gpurecon.training.neurites import real
from gpurecon.training.neurites.real_patches import background_patch
from gpurecon.training.patches import Patch
from gpurecon.training.twins import twin_loss, with_twins
from scipy import ndimage
from torch.nn import functional

from gpurecon.imaging.intensity import Levels
from gpurecon.network.unet import Normalisation


@pytest.mark.parametrize("shape", [(12, 16, 20), (24, 16)])
def test_twins_cost_nothing_if_the_network_ignores_the_framing(rng, accelerator, shape):
    images = rng.normal(size=(3, *shape)).astype("f4")
    patches = [Patch(image, Levels(0, 0.1), {"field": 2 * image}) for image in images]
    both = with_twins(patches, ["field"], rng)
    assert all(np.array_equal(patch.targets["field"], 2 * patch.image) for patch in both)
    assert not any(np.array_equal(a.image, b.image) for a, b in zip(both, both[3:], strict=False))

    batch = Batch.of(both, Normalisation(), torch.device(accelerator))
    position = torch.linspace(-3, 3, shape[-1]).to(accelerator)
    voxelwise, by_position = (
        twin_loss({"field": logits}, batch.targets["twin_index"], ["field", "soma"]).item()
        for logits in (batch.images, batch.images + position)
    )
    assert voxelwise < 1e-10 < 1e-3 < by_position


def test_coarse_outputs_are_compared_too(rng):
    image = ndimage.gaussian_filter(rng.normal(size=(64, 64)), 6).astype("f4") * 40
    both = with_twins([Patch(image, Levels(0, 0.1), {})], [], rng)
    batch = Batch.of(both, Normalisation(), torch.device("cpu"))
    coarse = functional.avg_pool2d(batch.images, 2)
    index = batch.targets["twin_index"]
    unmoved = coarse[:1].repeat(2, 1, 1, 1)
    assert 10 * twin_loss({"soma": coarse}, index, ["soma"]) < twin_loss(
        {"soma": unmoved}, index, ["soma"]
    )


def test_in_a_background_ripples_are_known_empty_and_a_neurite_is_unknown(rng, tmp_path):
    z, y, x = np.indices((24, 96, 96))
    soma = np.hypot(np.hypot(y - 30, x - 30), 3 * (z - 12)) < 12
    neurite = np.exp(-((z - 12) ** 2 + (y - 75) ** 2) / 4)
    haze = 1000 * (1 + 0.08 * np.sin(x / 1.5))
    light = haze + 3000 * neurite + 20_000 * ndimage.gaussian_filter(1.0 * soma, 1)
    tifffile.imwrite(tmp_path / "a.tif", rng.poisson(light).astype("u2"), metadata={"axes": "ZYX"})

    (stack,) = real.backgrounds(tmp_path / "a.tif", 1, [np.s_[:2, :5, :5]], [(1, 1, 1)])
    assert not stack.field_known[neurite > 0.3].any()
    assert not stack.field_known[:2, :5, :5].any()
    assert stack.field_known[:, 5:55, 60:].all()
    assert (stack.soma * soma).sum() / np.maximum(stack.soma, soma).sum() > 0.7
    assert np.corrcoef(stack.ripples()[2, 50, 10:80], haze[2, 50, 10:80])[0, 1] > 0.9

    for _ in range(3):
        patch = background_patch(stack, (32, 48, 48), 2, rng)
        assert all(np.isfinite(array).all() for array in (patch.image, *patch.targets.values()))

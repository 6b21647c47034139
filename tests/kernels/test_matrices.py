import numpy as np
import pytest
import torch

from gpurecon.kernels.matrices import eigen


@pytest.mark.parametrize("size", [2, 3])
def test_eigen_is_lapacks_also_for_flat_and_round_matrices(size, accelerator, rng):
    axes = np.linalg.qr(rng.normal(size=(5000, size, size)))[0]
    axes[:500] = np.eye(size)
    lengths = rng.choice([0, 1e-9, 0.3, 1, 1, 1 + 1e-9, 7], (len(axes), 1, size))
    matrices = axes * lengths @ axes.mT * 10.0 ** rng.integers(-30, 30, (len(axes), 1, 1))
    values, vectors = (part.cpu().numpy() for part in eigen(torch.tensor(matrices).to(accelerator)))
    scale = np.abs(matrices).max((1, 2))[:, None] + 1e-300
    np.testing.assert_allclose(values / scale, np.linalg.eigvalsh(matrices) / scale, atol=1e-13)
    rebuilt = vectors * values[:, None] @ vectors.mT
    np.testing.assert_allclose((rebuilt - matrices) / scale[:, None], 0, atol=1e-13)
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(size), 0, atol=1e-13)

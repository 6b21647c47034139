"""Neuron against background, by a linear SVM on Laplacian and shearlet features."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from gpurecon.cultures.planes import filtered, normalised
from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.models import read_model, write_model
from gpurecon.kernels.directional import shearlet_denoise
from gpurecon.kernels.filters import gaussian_blur
from gpurecon.runtime.devices import Device, float_tensor, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.runtime.shipped import shipped_model

__all__ = ["PixelClassifier", "fit_pixel_classifier"]

_FORMAT, _FORMAT_VERSION = "pixel classifier", 1
_SIGMAS = (1.0, 2.0)  # pixels, of the Laplacians
_SHEARLETS = 4  # of the two finest scales: coarser ones hollow out somas and thick dendrites
_FEATURES = 3 + len(_SIGMAS) + _SHEARLETS
_MARGIN_VOX = 44  # beyond the reach of the shearlets
_NOISES = 2.5  # fitted: by how many deviations the coefficients shrink
_SAMPLES = 4000  # pixels of each image to fit to
_SPECK_VOX = 40  # fitted: a smaller piece is debris


@dataclass(frozen=True)
class PixelClassifier:
    """A pixel is neuron if ``weights`` · its features + ``bias`` is above 0."""

    weights: list[float]
    bias: float
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if np.isfinite([*self.weights, self.bias]).sum() != _FEATURES + 1:
            raise ValueError(f"a pixel classifier has {_FEATURES} weights")

    def save(self, path: PathLike) -> None:
        """Write it as JSON."""
        write_model(path, _FORMAT, _FORMAT_VERSION, vars(self))

    @classmethod
    def load(cls, path: PathLike | None = None) -> PixelClassifier:
        """From a file that `save` wrote; by default the shipped one."""
        path = path or shipped_model("culture_pixels.json")
        return read_model(path, _FORMAT, _FORMAT_VERSION, lambda content: cls(**content))


def _features(light: torch.Tensor, noise: float) -> torch.Tensor:
    """(features, y, x). The light is capped, or a bright neurite would hide its dim neighbours."""
    clean, shearlets = shearlet_denoise(light.clamp(max=2 + 2 * noise), _NOISES * noise)
    capped = clean.clamp(max=1)
    blurs = torch.stack([capped, *(gaussian_blur(capped, (sigma, sigma)) for sigma in _SIGMAS)])
    levels = torch.stack([clean, capped, clean.clamp(max=0.4)])
    return torch.cat([levels, -blurs.diff(dim=0), shearlets[-_SHEARLETS:]])


def neuron_mask(
    light: np.ndarray,
    noise: float,
    model: PixelClassifier,
    sensitivity: float,
    device: torch.device,
    progress: bool = False,
) -> np.ndarray:
    """From what `normalised` gives."""
    weights = float_tensor(np.array(model.weights), device)[:, None, None]
    score = filtered(
        light, lambda t: (weights * _features(t, noise)).sum(0), _MARGIN_VOX, device, progress
    )
    pieces = ndimage.label(score + model.bias > 2 - 4 * sensitivity, np.ones((3, 3)))[0]
    return (np.bincount(pieces.ravel()) >= _SPECK_VOX)[pieces] & (pieces > 0)


def fit_pixel_classifier(
    examples: Iterable[tuple[Any, Any]], *, device: Device = "auto", seed: int = 0
) -> PixelClassifier:
    """Fit to pairs of a (y, x) image and its mask. A few pairs are enough.

    Parameters
    ----------
    examples
        The pairs.
    device
        ``"auto"``, or a torch device.
    seed
        Of the random draws.

    Returns
    -------
    A `PixelClassifier`.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    from sklearn.svm import LinearSVC

    rng, device, rows, answers = np.random.default_rng(seed), resolve_device(device), [], []
    for image, mask in examples:
        if np.ndim(image) != 2 or np.shape(image) != np.shape(mask):
            raise InputError(f"a mask of shape {np.shape(mask)} does not fit its {np.shape(image)}")
        light, noise = normalised(np.nan_to_num(np.asarray(image, np.float32)))
        values = filtered(light, partial(_features, noise=noise), _MARGIN_VOX, device)
        chosen = rng.integers(light.size, size=_SAMPLES)
        rows.append(values.reshape(_FEATURES, -1)[:, chosen].T)
        answers.append(np.ravel(mask)[chosen] > 0)
    if len(np.unique(answers)) < 2:
        raise InputError("the masks must mark some pixels as neuron, and leave others at 0")
    features = np.concatenate(rows).astype(float)
    scales = features.std(0) + 1e-6
    machine = LinearSVC(C=0.01, class_weight={False: 1, True: 2}, dual=False)
    machine.fit(features / scales, np.concatenate(answers))
    record = provenance(f"{len(rows)} images with masks", device, seed=seed)
    return PixelClassifier((machine.coef_[0] / scales).tolist(), machine.intercept_.item(), record)

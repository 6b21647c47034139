"""Neuron against background, by a linear SVM on Laplacian and shearlet features."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from gpurecon.cultures.planes import filter_in_tiles, normalise_plane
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
_SIGMAS = (1.0, 2.0)  # in pixels: the blurs whose differences stand for Laplacians
_SHEARLETS = 4  # of the two finest scales: coarser ones hollow out somas and thick dendrites
_FEATURES = 3 + len(_SIGMAS) + _SHEARLETS
_MARGIN_VOX = 44  # beyond the reach of the shearlets
_SHRINKAGE_NOISES = 2.5  # fitted: the shrinkage of the shearlet coefficients, in noise deviations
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
        """Write the classifier to a JSON file."""
        write_model(path, _FORMAT, _FORMAT_VERSION, vars(self))

    @classmethod
    def load(cls, path: PathLike | None = None) -> PixelClassifier:
        """Read a file that `save` wrote; by default, the shipped classifier."""
        path = path or shipped_model("culture_pixels.json")
        return read_model(path, _FORMAT, _FORMAT_VERSION, lambda content: cls(**content))


def _features(intensity: torch.Tensor, noise: float) -> torch.Tensor:
    """Return (features, y, x): three denoised intensities, the Laplacians and the shearlets.

    The intensity is capped, or a bright neurite would hide its dim neighbours.
    """
    limited = intensity.clamp(max=2 + 2 * noise)
    denoised, shearlets = shearlet_denoise(limited, _SHRINKAGE_NOISES * noise)
    capped = denoised.clamp(max=1)
    blurs = torch.stack([capped, *(gaussian_blur(capped, (sigma, sigma)) for sigma in _SIGMAS)])
    intensities = torch.stack([denoised, capped, denoised.clamp(max=0.4)])
    return torch.cat([intensities, -blurs.diff(dim=0), shearlets[-_SHEARLETS:]])


def neuron_mask(
    intensity: np.ndarray,
    noise: float,
    model: PixelClassifier,
    sensitivity: float,
    device: torch.device,
    progress: bool = False,
) -> np.ndarray:
    """Return the (y, x) mask of all neurons, from `normalise_plane`'s intensity and noise.

    A ``sensitivity`` from 0 to 1 moves the threshold on the classifier's score from 2 to -2.
    """
    weights = float_tensor(np.array(model.weights), device)[:, None, None]

    def weighted_features(tile: torch.Tensor) -> torch.Tensor:
        return (weights * _features(tile, noise)).sum(0)

    score = filter_in_tiles(intensity, weighted_features, _MARGIN_VOX, device, progress)
    is_neuron = score + model.bias > 2 - 4 * sensitivity
    pieces = ndimage.label(is_neuron, np.ones((3, 3)))[0]
    is_large = np.bincount(pieces.ravel()) >= _SPECK_VOX
    return is_large[pieces] & is_neuron


def fit_pixel_classifier(
    examples: Iterable[tuple[Any, Any]], *, device: Device = "auto", seed: int = 0
) -> PixelClassifier:
    """Fit a pixel classifier to images and their masks. A few are enough.

    Parameters
    ----------
    examples
        Pairs of a (y, x) image and its mask, which is above 0 on the neurons.
    device
        ``"auto"``, or a torch device.
    seed
        Seeds the choice of the pixels to fit to.

    Returns
    -------
    A `PixelClassifier`.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    from sklearn.svm import LinearSVC

    rng = np.random.default_rng(seed)
    device = resolve_device(device)
    samples, is_neuron = [], []
    for image, mask in examples:
        if np.ndim(image) != 2 or np.shape(image) != np.shape(mask):
            raise InputError(f"a mask of shape {np.shape(mask)} does not fit its {np.shape(image)}")
        intensity, noise = normalise_plane(np.nan_to_num(np.asarray(image, np.float32)))
        values = filter_in_tiles(intensity, partial(_features, noise=noise), _MARGIN_VOX, device)
        pixels = rng.integers(intensity.size, size=_SAMPLES)
        samples.append(values.reshape(_FEATURES, -1)[:, pixels].T)
        is_neuron.append(np.ravel(mask)[pixels] > 0)
    if len(np.unique(is_neuron)) < 2:
        raise InputError("the masks must mark some pixels as neuron, and leave others at 0")
    features = np.concatenate(samples).astype(float)
    scales = features.std(0) + 1e-6
    svm = LinearSVC(C=0.01, class_weight={False: 1, True: 2}, dual=False)
    svm.fit(features / scales, np.concatenate(is_neuron))
    record = provenance(f"{len(samples)} images with masks", device, seed=seed)
    return PixelClassifier((svm.coef_[0] / scales).tolist(), svm.intercept_.item(), record)

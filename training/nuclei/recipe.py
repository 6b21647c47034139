"""The recipes of the shipped nucleus networks: one for stacks, and one for planes.

Both learn from generated tissue and from folders of real labelled images. Making an image costs
more than learning from it, so each source has a pool of images. Each of those is made once, when it
is first drawn.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.scale import if_worthwhile
from gpurecon.nuclei.calibration import PLANE_WORKING_RADIUS_VOX, WORKING_RADIUS_VOX
from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.model import Optics, blur
from gpurecon.scenes.nuclei.chromatin import NucleusKind
from gpurecon.scenes.nuclei.scene import NucleiScene, NucleiSetup

from ..data import TrainingData
from ..levels import maybe_brighter, maybe_darker
from ..patches import Patch
from ..settings import TrainSettings
from .real import RealImage, degraded, stacked
from .samples import Sample

# The images whose names start like this only validate. Organoids and ovules are too few to spare.
_HELD_OUT = ("embryos/Emb08", "cfos/hippocampus_3", "planes/1a", "planes/3b", "planes/2c")
_REAL_KINDS = ("embryos", "organoids", "ovules", "planes", "cfos")
_OFF_SCALE_SHARE = 0.15  # of the images, which teach the network to tell sizes far from its own
_LEAST_RESAMPLED_DEPTH_VOX = 3.0  # a radius: new planes would falsify thinner nuclei's labels
_LEAST_VIEW_SHARE = 0.6  # of a patch's side
_VALIDATION_PATCHES = 48  # from held-out images, and from generated ones of another seed


@dataclass(frozen=True)
class Recipe:
    """What one network learns from.

    Attributes
    ----------
    shares
        Each source's share of the patches: ``generated``, ``crowded`` and ``plain`` tissue, and the
        folders of real images. Planes are built up into stacks, or stacks are cut, as needed.
    pool_size
        How many images all pools hold together.
    patch_shapes, scene_shape, view_shape
        The shapes of the patches, of the generated images, and of the largest real ones.
    radius, off_scale_radii
        A typical nucleus's radius at the working scale, and its range at other scales, in voxels.
    """

    settings: TrainSettings
    shares: dict[str, float]
    pool_size: int
    patch_shapes: tuple[tuple[int, ...], ...]
    scene_shape: tuple[int, int, int]
    view_shape: tuple[int, int, int]
    radius: float
    off_scale_radii: tuple[float, float]

    @property
    def least_shape(self) -> list[int]:
        """The smallest image that every patch fits into."""
        return list(np.max(self.patch_shapes, axis=0))

    def training_data(self, folder: Path | None = None) -> TrainingData:
        """Mix generated images with the real ones in the subfolders of ``folder``, if any."""
        subfolders = [folder / kind for kind in _REAL_KINDS] if folder else []
        paths = [path for own in subfolders for path in sorted(own.glob("*.labels.tif"))]
        images = [RealImage.read(path) for path in paths]
        if folder and not images:
            raise InputError(f"{folder}: has no labelled images in {', '.join(_REAL_KINDS)}")
        learning = _Pools(self, [i for i in images if not i.name.startswith(_HELD_OUT)], seed=0)
        held_out = _Pools(self, [i for i in images if i.name.startswith(_HELD_OUT)], seed=1)
        rng = np.random.default_rng(0)
        validation = [held_out.draw(rng, 0, 1)[0] for _ in range(_VALIDATION_PATCHES)]
        kinds = sorted({image.name.partition("/")[0] for image in images})
        return TrainingData(learning.draw, validation, ["generated images", *kinds])


STACKS = Recipe(
    TrainSettings(
        channels=(32, 48, 64),
        batch=3,
        steps=23_000,
        learning_rate=1e-3,
        decay_share=0.6,
        validate_every=1000,
        average_steps=200,
        keep_every=2000,
    ),
    shares={
        "generated": 0.31,
        "plain": 0.08,
        "crowded": 0.09,
        "embryos": 0.26,
        "organoids": 0.21,
        "ovules": 0.02,
        "planes": 0.025,
        "cfos": 0.005,
    },
    pool_size=4000,
    patch_shapes=((24, 56, 56), (32, 48, 48)),
    scene_shape=(32, 56, 56),
    view_shape=(40, 88, 88),
    radius=WORKING_RADIUS_VOX,
    off_scale_radii=(0.7, 16.0),
)
PLANES = Recipe(
    replace(STACKS.settings, channels=(32, 64, 96), batch=8, steps=18_000),
    shares={
        "generated": 0.11,
        "crowded": 0.05,
        "embryos": 0.02,
        "organoids": 0.01,
        "ovules": 0.01,
        "planes": 0.45,
        "cfos": 0.35,
    },
    pool_size=4000,
    patch_shapes=((80, 80),),
    scene_shape=(1, 112, 112),
    view_shape=(1, 256, 256),
    radius=PLANE_WORKING_RADIUS_VOX,
    off_scale_radii=(0.8, 32.0),
)


@dataclass
class _Pools:
    """The samples of each source. A sample depends only on the seed, its source and its index."""

    recipe: Recipe
    images: Sequence[RealImage]
    seed: int
    samples: dict[tuple[str, int], Sample] = field(default_factory=dict)

    def draw(self, rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        """Draw ``count`` patches of one shape, from the sources for which there are images."""
        shares = {
            source: share
            for source, share in self.recipe.shares.items()
            if source not in _REAL_KINDS or self._images_of(source)
        }
        shape = self.recipe.patch_shapes[rng.integers(len(self.recipe.patch_shapes))]
        patches = []
        for _ in range(count):
            source = pick(rng, shares)
            index = int(rng.integers(round(shares[source] * self.recipe.pool_size)))
            if (source, index) not in self.samples:
                self.samples[source, index] = self._new_sample(source, index)
            patches.append(self.samples[source, index].patch(rng, shape))
        return patches

    def _images_of(self, source: str) -> list[RealImage]:
        return [image for image in self.images if image.name.startswith(source)]

    def _new_sample(self, source: str, index: int) -> Sample:
        rng = np.random.default_rng([self.seed, zlib.crc32(source.encode()), index])
        if source == "plain":
            return _plain_sample(self.recipe, rng)
        if source not in _REAL_KINDS:
            return generated_sample(self.recipe, rng, source == "crowded")
        images = self._images_of(source)
        return real_sample(self.recipe, images[index % len(images)], rng)


def generated_sample(recipe: Recipe, rng: np.random.Generator, is_crowded: bool = False) -> Sample:
    """Generate a tissue and its image, now and then with nuclei of another size."""
    is_stack = len(recipe.least_shape) == 3
    is_off_scale = not is_crowded and chance(rng, _OFF_SCALE_SHARE / 2)
    if is_crowded:
        setup = NucleiSetup.crowded(rng, recipe.radius * log_uniform(rng, 0.5, 1.2))
    elif is_off_scale:
        setup = NucleiSetup.random(rng, recipe.radius * log_uniform(rng, 1.4, 2.8))
    elif is_stack:
        setup = NucleiSetup.random(rng)
    else:
        setup = NucleiSetup.random(rng, recipe.radius * log_uniform(rng, 0.35, 1.3))
    if not is_crowded and not is_off_scale and chance(rng, 0.15):
        setup = _with_another_size(setup, rng)
    scene = NucleiScene.draw(setup, recipe.scene_shape, rng)
    image = scene.image
    if setup.haze and chance(rng, 0.2):
        image = _masked(image, scene.labels, rng)
        levels = measure_levels(image)
    else:
        levels = maybe_darker(measure_levels(image), scene.setup.detector, 0.35, rng)
    levels = maybe_brighter(levels, 0.25, 3 if is_crowded else 10, rng)
    radii = None if is_off_scale else scene.radii
    interior = scene.is_inside.copy() if is_stack else None
    return Sample.of(image, levels, scene.labels, radii, recipe.least_shape, interior)


def _plain_sample(recipe: Recipe, rng: np.random.Generator) -> Sample:
    """Generate sharp, evenly stained, round nuclei, which no other source has many of."""
    radius = recipe.radius * log_uniform(rng, 0.7, 2)
    kind = NucleusKind(
        radius=radius,
        radius_spread=rng.uniform(0, 0.1),
        elongation=rng.uniform(0, 0.2),
        brightness_spread=rng.uniform(0, 0.3),
        grain=rng.uniform(0, 0.05),
    )
    blur_vox = rng.uniform(0.4, 1)
    setup = NucleiSetup.crowded(rng, radius)
    setup = replace(
        setup,
        kinds=(kind,),
        filling=rng.uniform(0.05, 0.4),
        closeness=rng.uniform(1, 1.35),
        flatness=rng.uniform(0.8, 1.1),
        optics=Optics((blur_vox,) * 3),
        detector=replace(setup.detector, contrast=log_uniform(rng, 15, 100)),
        stretch=(1.0, 1.0, 1.0),
        shear=0.0,
    )
    scene = NucleiScene.draw(setup, recipe.scene_shape, rng)
    radii = None if chance(rng, 0.4) else scene.radii
    levels = measure_levels(scene.image)
    interior = scene.is_inside.copy()
    return Sample.of(scene.image, levels, scene.labels, radii, recipe.least_shape, interior)


def _with_another_size(setup: NucleiSetup, rng: np.random.Generator) -> NucleiSetup:
    """Add a kind of nucleus that is much larger or much smaller than the commonest."""
    usual = setup.kinds[0]
    ratio = (
        rng.uniform(1.6, 2.3) if usual.radius < 4 or chance(rng, 0.6) else rng.uniform(0.45, 0.6)
    )
    share = rng.uniform(0.2, 0.8) / max(ratio, 1) ** 3
    other = replace(usual, radius=usual.radius * ratio, share=share)
    return replace(setup, kinds=(*setup.kinds, other))


def _masked(image: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Set the dim background to zero, as some labs do before they store an image."""
    if not labels.any():
        return image
    smooth = blur(image, (0.3, 1, 1))
    threshold = np.quantile(smooth[labels == 0], rng.uniform(0.3, 0.8))
    is_kept = smooth > min(threshold, np.quantile(smooth[labels > 0], 0.02))
    return np.where(is_kept, image - image.min(), 0)


def real_sample(recipe: Recipe, real: RealImage, rng: np.random.Generator) -> Sample:
    """Resample and degrade a real image, after giving it the recipe's number of axes."""
    is_stack = len(recipe.least_shape) == 3
    is_off_scale = False
    if is_stack and len(real.image) == 1:
        radii = recipe.radius * rng.lognormal(-0.1, 0.2) * np.array([rng.uniform(0.4, 1.1), 1, 1])
        image, labels = stacked(real, rng, radii, recipe.scene_shape)
    else:
        real = real if is_stack else real.section(rng)
        is_off_scale = chance(rng, _OFF_SCALE_SHARE)
        scale = _random_scale(recipe, real.radii, is_off_scale, rng)
        scale[0] = scale[0] if is_stack else 1
        if is_off_scale:
            # A much smaller view would be mirrored into a lattice, and the network would learn
            # that evenly spaced blobs are no nuclei.
            most = min(real.image.shape[1:]) / (_LEAST_VIEW_SHARE * recipe.least_shape[-1])
            scale[1:] = min(scale[1], most)
        image, labels = real.view(rng, scale, recipe.view_shape)
        radii = real.radii / scale
    if real.name.startswith("cfos") and chance(rng, 0.5):  # experts mark nuclei deep in the noise
        noise = measure_levels(image).noise * rng.uniform(0.5, 2)
        image = image + noise * rng.standard_normal(image.shape, np.float32)
    if chance(rng, 0.6):
        image = degraded(image, labels, radii, rng)
    levels = measure_levels(image)
    return Sample.of(image, levels, labels, None if is_off_scale else radii, recipe.least_shape)


def _random_scale(
    recipe: Recipe, radii: np.ndarray, is_off_scale: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draw how many voxels of an image with nuclei of ``radii`` go to a new voxel, on each axis."""
    axial, lateral = (radii[:2] / recipe.radius).clip(1)  # the working scale
    if is_off_scale:
        lateral = max(radii[1] / log_uniform(rng, *recipe.off_scale_radii), 0.4)
        axial = log_uniform(rng, 0.7, max(radii[0] / 1.5, 1))
    elif chance(rng, 0.2):  # a coarser microscope
        lateral *= log_uniform(rng, 1, 2)
        axial *= log_uniform(rng, 1, max(radii[0] / axial / 1.5, 1))
    elif chance(rng, 0.5):
        lateral *= rng.lognormal(0, 0.18)
        axial *= rng.lognormal(0, 0.15)
    else:  # as in use: an axis that is not resampled keeps noise that interpolation would smooth
        axial, lateral = if_worthwhile(axial), if_worthwhile(lateral)
    if radii[0] < _LEAST_RESAMPLED_DEPTH_VOX:
        axial = 1
    return np.array([axial, lateral, lateral])

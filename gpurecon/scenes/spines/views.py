"""Single planes and projections of a generated stack, with what can be seen in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from gpurecon.scenes.draws import chance, pick
from gpurecon.scenes.spines.growth import Spine, Tube
from gpurecon.scenes.spines.scene import SpineScene, is_bright_enough, is_clear_of_shafts

_VIEWS = {"plane": 0.35, "few planes": 0.35, "all planes": 0.3}  # how often each is drawn
_IN_PLANE = np.array([0, 1, 1])
_LEAST_SHAFT_FOCUS = 0.15  # a shaft is outlined where it keeps this share of its light
# No further plane confirms a faint or half-hidden head, so it must be plainer than in a stack.
# These were set by eye, beside real planes that people had marked.
_LEAST_HEAD_PEAK = 0.2  # of a shaft's, or of the white level if shafts saturate
_LEAST_OWN_SHARE = 0.55  # of the light at a head's centre must come from heads
_RESOLVED_SIGMAS = 2.8  # heads that are closer than this, in their apparent deviations, show as one
_SHAFT_MARGIN_UM = 0.12  # added to the shaft's radius


def random_view(scene: SpineScene, rng: np.random.Generator) -> SpineScene:
    """Return a scene of one plane: a plane of the stack, or the maximum or mean of several."""
    planes = _planes_in_view(scene, rng)
    project = np.max if chance(rng, 0.65) else np.mean
    image, intensity = (
        project(stack[planes], axis=0, keepdims=True) for stack in (scene.image, scene.intensity)
    )

    def focus(depths_um: np.ndarray) -> np.ndarray:
        """Return the share of its light that the view keeps of what lies at each depth."""
        from_planes = depths_um[:, None] - scene.voxel_um[0] * planes
        return np.asarray(project(np.exp(-0.5 * (from_planes / scene.blur_um[0]) ** 2), axis=1))

    in_best_focus = focus(scene.voxel_um[0] * planes).max()
    shafts = [
        Tube(shaft.points[shown] * _IN_PLANE, shaft.radii[shown])
        for shaft in scene.shafts
        if (shown := focus(shaft.points[:, 0]) > _LEAST_SHAFT_FOCUS * in_best_focus).any()
    ]
    heads = np.array([spine.head for spine in scene.spines]).reshape(-1, 3)
    peaks = scene.peaks * focus(heads[:, 0])
    pixels = (heads / scene.voxel_um).round().astype(int).clip(0, np.subtract(image.shape, 1))
    total = intensity[*pixels.T]
    light_of_heads, is_brightest = _merged_heads(scene, heads, peaks)
    white = min(in_best_focus, scene.detector.saturation)
    is_seen = is_brightest & (light_of_heads > _LEAST_HEAD_PEAK * white)
    is_seen &= light_of_heads > _LEAST_OWN_SHARE * total
    is_seen &= total - light_of_heads < scene.detector.saturation
    if shafts and len(heads):
        wider = [replace(shaft, radii=shaft.radii + _SHAFT_MARGIN_UM) for shaft in shafts]
        is_seen &= is_clear_of_shafts(heads * _IN_PLANE, wider, scene.blur_um)
    is_seen &= is_bright_enough(
        heads, peaks, intensity, scene.detector, scene.voxel_um, scene.blur_um * _IN_PLANE
    )
    spines = [_flattened(scene.spines[row]) for row in np.flatnonzero(is_seen)]
    return replace(
        scene, image=image, intensity=intensity, shafts=shafts, spines=spines, peaks=peaks[is_seen]
    )


def _merged_heads(
    scene: SpineScene, heads: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the light of all heads at each of the (n, 3) ``heads``, given their (n,) ``peaks``.

    Also returns the mask of those that are the brightest among the heads that show as one.
    """
    radii = np.array([spine.head_radius for spine in scene.spines])
    sigmas = np.sqrt(scene.blur_um[1] ** 2 + radii**2 / 5)  # a solid ball has a variance of r² / 5
    in_sigmas = cdist(heads[:, 1:], heads[:, 1:]) / sigmas  # (at a head, from a head)
    is_outshone = (in_sigmas < _RESOLVED_SIGMAS) & (peaks > peaks[:, None])
    return np.exp(-0.5 * in_sigmas**2) @ peaks, ~is_outshone.any(1)


def _planes_in_view(scene: SpineScene, rng: np.random.Generator) -> np.ndarray:
    """Draw the numbers of successive planes, around the depth of the first shaft, if any."""
    depth = len(scene.image)
    middle = np.median(scene.shafts[0].points[:, 0]) / scene.voxel_um[0] if scene.shafts else 0
    middle = int(np.clip(round(middle + rng.normal(0, 0.5)), 0, depth - 1))
    reach = {"plane": 0, "few planes": int(rng.integers(1, 4)), "all planes": depth}[
        pick(rng, _VIEWS)
    ]
    return np.arange(max(middle - reach, 0), min(middle + reach + 1, depth))


def _flattened(spine: Spine) -> Spine:
    neck = replace(spine.neck, points=spine.neck.points * _IN_PLANE)
    return replace(spine, neck=neck, head=spine.head * _IN_PLANE)

"""Centrelines as the pipeline finds them in generated scenes, each with its true tracing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpurecon.assembly.coverage import Coverage
from gpurecon.assembly.frame import Frame
from gpurecon.errors import InputError
from gpurecon.fields.calibration import plan_at_own_scale
from gpurecon.fields.frames import make_frame
from gpurecon.fields.maker import FieldMaker
from gpurecon.fields.plan import FieldPlan
from gpurecon.fields.somas import somas_at
from gpurecon.imaging.distance_field import render_field
from gpurecon.io.atomic import whole_file
from gpurecon.scenes.cultures.scene import PlaneScene, PlaneSetup
from gpurecon.scenes.cultures.stained import multipolar_culture, stained_culture
from gpurecon.scenes.cultures.substrate import Substrate
from gpurecon.scenes.draws import chance, log_uniform, pick
from gpurecon.scenes.microscope.model import Detector
from gpurecon.scenes.neurons import anatomy, single_cells
from gpurecon.scenes.neurons.clutter import Clutter
from gpurecon.scenes.neurons.scene import Scene, Setup
from gpurecon.scenes.neurons.territories import grow_arbors
from gpurecon.scenes.neurons.trees import grow_neurons
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import Somas
from gpurecon.tracing.centrelines.pipeline import trace_maps
from gpurecon.tracing.settings import TraceSettings

from ..neurites.recipe import scene_levels
from .overlays import SparseStack, overlay

# The shares of the kinds of scene.
_KINDS = {
    "axons": 0.38,
    "cells": 0.22,
    "giants": 0.12,
    "dendrites": 0.05,
    "trunks": 0.04,
    "arbors": 0.19,
}
# What makes the field. "plain" is a network that predicts nothing else.
SOURCES = {"network": 0.55, "plain": 0.08, "field": 0.3, "ridge": 0.04, "mask": 0.03}
_SHAPES = ((96, 96, 96), (64, 112, 128), (80, 96, 112), (48, 128, 144))
# A drawn field costs nothing where it is empty, so it shows the sparse tissue.
_DRAWN_SHAPE = (128, 144, 144)
_DRAWN_SHARE = 0.4  # of the usual density of cable
_FEW_SHARE = 0.25  # of the drawn scenes keep only a few trees
_LAYERED_SHAPE = (24, 160, 176)
_LAYERED_SHARE = 0.15
# The growth parameters in which the kinds of axon in one scene differ.
_HABITS = ("curl", "wiggle", "kink_spacing", "tract_share", "fork_spacing", "branch_length")
_PLANE_SOURCES = {"network": 0.8, "field": 0.08, "mask": 0.08, "ridge": 0.04}
_PLANE_KINDS = {
    "multipolar": 0.3,
    "stained": 0.1,
    "culture": 0.2,
    "mesh": 0.04,
    "flat": 0.2,
    "projected": 0.16,
}
_STAINED_SETUPS = {"multipolar": multipolar_culture, "stained": stained_culture}
_PLANE_SHAPES = ((320, 320), (256, 384), (384, 448))
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Example:
    """Found centrelines, and a ``truth`` with nodes a voxel apart that may leave the frame."""

    curves: Curves
    frame: Frame
    truth: Forest

    def save(self, path: Path) -> None:
        frame, truth = self.frame, self.truth
        groups: dict[str, tuple[Any, ...]] = {
            "curves": (self.curves.points, self.curves.curve, self.curves.values),
            "trails": (frame.trails.points, frame.trails.curve, frame.trails.values),
            "somas": (
                frame.somas.centres,
                frame.somas.radii,
                frame.somas.filling,
                frame.somas.owner,
            ),
            "truth": (truth.points, truth.parent, truth.radii, truth.types),
            "frame": (frame.shape, frame.depth, frame.noise),
        }
        if frame.coverage:
            groups["coverage"] = (frame.coverage.keys, frame.coverage.size)
        arrays: dict[str, Any] = {
            f"{name}{n}": a for name, group in groups.items() for n, a in enumerate(group)
        }
        with whole_file(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Example:
        with np.load(path, allow_pickle=False) as saved:
            curves, trails, somas, truth, (shape, depth, noise), coverage = (
                [saved[key] for key in saved if key.startswith(name)]
                for name in ("curves", "trails", "somas", "truth", "frame", "coverage")
            )
        frame = Frame(shape.tolist(), float(depth), Somas(*somas), Curves(*trails), float(noise))
        if coverage:
            frame = replace(frame, coverage=Coverage(coverage[0], int(coverage[1])))
        return cls(Curves(*curves), frame, Forest(*truth))


def generated_example(seed: int, networks: Mapping[str, str]) -> Example:
    """Generate and trace one stack. ``networks`` has the checkpoints for "network" and "plain"."""
    rng = np.random.default_rng([seed, 1])
    source, shape = pick(rng, SOURCES), _SHAPES[rng.integers(len(_SHAPES))]
    setup = _setup(rng, is_drawn := source in ("field", "mask"))
    if chance(rng, _LAYERED_SHARE) and setup.populations[0].trunk_radius:
        setup, shape = _in_layers(setup, rng), _LAYERED_SHAPE
    # The voxel size is often unknown.
    inverse_anisotropy = setup.flatness if chance(rng, 0.5) else 1.0
    method = "network" if source == "plain" else source
    if is_drawn:
        shape = _DRAWN_SHAPE if source == "field" and shape != _LAYERED_SHAPE else shape
        grown = (grow_neurons(kind, shape, setup.flatness, rng) for kind in setup.populations)
        truth = Forest.concatenate([neurons.forest for neurons in grown])
        truth = _made_to_meet(truth, shape, rng) if chance(rng, _FEW_SHARE) else truth
        pixels = render_field(truth, shape)
        pixels = pixels if source == "field" else pixels > rng.uniform(0.4, 0.8)
    else:
        if source == "ridge":  # which is for clean images
            setup = replace(setup, clutter=Clutter(), detector=Detector())
        scene = Scene.draw(setup, shape, rng)
        truth, pixels = scene.forest, scene.image
    plan = plan_at_own_scale(pixels, method, networks.get(source), _CPU, inverse_anisotropy)
    if method == "network":
        plan = replace(plan, levels=scene_levels(scene, rng))
    return _traced(pixels, plan, truth)


def overlay_example(
    seed: int, network: str, generated: Sequence[SparseStack], real: Sequence[SparseStack]
) -> Example:
    """Add up crops of sparse stacks, and trace the sum."""
    rng = np.random.default_rng([seed, 4])
    pixels, truth, flatness = overlay(generated, real, rng)
    inverse_anisotropy = flatness if chance(rng, 0.7) else 1.0
    plan = plan_at_own_scale(pixels, "network", network, _CPU, inverse_anisotropy)
    return _traced(pixels, plan, truth)


def whole_cell_example(
    seed: int, network: str, draw_setup: Callable[[np.random.Generator], Setup]
) -> Example:
    """Generate and trace a large block, with a setup from a function of `single_cells`."""
    rng = np.random.default_rng([seed, 5])
    setup = draw_setup(rng)
    shape = (96, 144, 144) if setup.flatness > 0.6 else (52, 192, 192)
    scene = Scene.draw(setup, shape, rng)
    inverse_anisotropy = setup.flatness if chance(rng, 0.5) else 1.0
    plan = plan_at_own_scale(scene.image, "network", network, _CPU, inverse_anisotropy)
    return _traced(scene.image, plan, scene.forest)


def mesh_example(
    seed: int, network: str, draw_setup: Callable[[np.random.Generator], Setup]
) -> Example:
    """Generate and trace a large block of many axons. Every second one is their true field."""
    rng = np.random.default_rng([seed, 8])
    shape = (144, 160, 160)
    setup = draw_setup(rng)
    if seed % 2:
        grown = (grow_neurons(kind, shape, 1.0, rng).forest for kind in setup.populations)
        truth = Forest.concatenate(list(grown))
        field = render_field(truth, shape)
        return _traced(field, plan_at_own_scale(field, "field", None, _CPU), truth)
    scene = Scene.draw(setup, shape, rng)
    return _traced(
        scene.image, plan_at_own_scale(scene.image, "network", network, _CPU), scene.forest
    )


def interwoven_example(seed: int) -> Example:
    """Trace the true field of a few large cells whose arbors fill one block, among passing axons.

    A wrong join there may hang much of one arbor from another's soma.
    """
    rng = np.random.default_rng([seed, 9])
    shape, count = (176, 208, 208), int(rng.integers(2, 5))
    cable_per_voxel = log_uniform(rng, 1500, 7000) / np.prod(shape)  # of each cell
    cell = replace(single_cells.filled_cells(rng).populations[0], soma_radius=4.0)
    if seed % 2:
        cell = replace(cell, arbors=count, somas=1, cable_per_voxel=cable_per_voxel)
        cells = grow_arbors(cell, shape, 1.0, rng).forest
    else:
        cell = replace(cell, somas=count, cable_per_voxel=count * cable_per_voxel, companions=0.0)
        cells = grow_neurons(cell, shape, 1.0, rng).forest
    passing = replace(single_cells.loose_mesh(rng).populations[0], cable_per_voxel=2e-4)
    truth = Forest.concatenate([cells, grow_neurons(passing, shape, 1.0, rng).forest])

    field = render_field(truth, shape)
    example = _traced(field, plan_at_own_scale(field, "field", None, _CPU), truth)
    somas = somas_at(cells.points[cells.is_soma], example.frame.somas)
    return replace(example, frame=replace(example.frame, somas=somas))


def tangle_example(seed: int, network: str) -> Example:
    """Generate and trace the dense arbor of one axon, which crosses itself again and again."""
    rng = np.random.default_rng([seed, 7])
    shape = (112, 128, 128)
    scene = Scene.draw(single_cells.tangle(rng), shape, rng)
    plan = plan_at_own_scale(scene.image, "network", network, _CPU)
    example = _traced(scene.image, plan, scene.truth)
    if chance(rng, 0.3):
        return example
    # As a part of a larger volume, in which the ends at its faces are tips.
    frame, margin = example.frame, np.full(3, 40)
    frame = replace(
        frame,
        shape=(shape + 2 * margin).tolist(),
        somas=frame.somas.moved(margin),
        trails=frame.trails.moved(margin),
    )
    truth = replace(example.truth, points=example.truth.points + margin)
    return Example(example.curves.moved(margin), frame, truth)


def generated_plane_example(seed: int, networks: Mapping[str, str]) -> Example:
    """Do as `generated_example`, for a culture or a projection."""
    rng = np.random.default_rng([seed, 2])
    source, kind = pick(rng, _PLANE_SOURCES), pick(rng, _PLANE_KINDS)
    setup = _STAINED_SETUPS[kind](rng) if kind in _STAINED_SETUPS else PlaneSetup.random(rng, kind)
    if source == "ridge":  # which is for clean images
        setup = replace(setup, substrate=Substrate(), detector=Detector(), kept_px=np.inf)
    scene = PlaneScene.draw(setup, _PLANE_SHAPES[rng.integers(len(_PLANE_SHAPES))], rng)
    truth = replace(scene.forest, points=scene.forest.points * (0, 1, 1))
    pixels = scene.mask > 0.5 if source == "mask" else scene.image
    pixels = render_field(truth, pixels.shape) if source == "field" else pixels
    return _traced(pixels, plan_at_own_scale(pixels, source, networks.get(source), _CPU), truth)


def _traced(pixels: np.ndarray, plan: FieldPlan, truth: Forest) -> Example:
    """Find the centrelines and somas in generated pixels, as the tracer does."""
    try:
        result = trace_maps(FieldMaker(plan, _CPU)(pixels), pixels, plan, TraceSettings(), _CPU)
    except InputError:  # too dense to show separate neurites
        return Example(Curves.join([]), Frame(pixels.shape), truth)
    return Example(result.curves, make_frame(result, plan, pixels.shape), truth)


def _in_layers(setup: Setup, rng: np.random.Generator) -> Setup:
    """Lay a few flat arbors above one another, as in the retina and the cerebellum."""
    flat = replace(setup.populations[0], slope=log_uniform(rng, 0.02, 0.2), spines_per_voxel=0.0)
    return replace(setup, populations=(flat,) * int(rng.integers(2, 4)))


def _made_to_meet(forest: Forest, shape: Sequence[int], rng: np.random.Generator) -> Forest:
    """Keep a few of the trees, and move each through the middle. Even sparse neurites do cross."""
    trees = forest.longest_trees(12)
    moved = []
    for index in rng.permutation(len(trees))[: rng.integers(2, 4)]:
        points = trees[index].points
        shift = np.divide(shape, 2) + rng.normal(0, 0.7, 3) - points[rng.integers(len(points))]
        moved.append(replace(trees[index], points=points + shift))
    return Forest.concatenate(moved)


def _setup(rng: np.random.Generator, is_drawn: bool) -> Setup:
    """Draw a scene's setup as for the network, but with axons of up to three kinds, as in tissue.

    A scene that ``is_drawn`` is rendered straight to a field or a mask, without a microscope.
    """
    kind = pick(rng, _KINDS)
    setup = Setup.random(rng, kind)
    first, *rest = setup.populations
    first = replace(first, branch_change=rng.random() ** 2)
    if kind == "axons":
        count = int(rng.integers(1, 4))
        cable = log_uniform(rng, 1e-3, 8e-3) / count / max(first.radius, 1) ** 1.5
        first = replace(
            first, cable_per_voxel=cable, companions=first.companions * rng.random() ** 2
        )
        others = (anatomy.axons(rng, cable) for _ in range(count - 1))
        rest = [replace(first, **{name: getattr(o, name) for name in _HABITS}) for o in others]
    if not is_drawn:
        return replace(setup, populations=(first, *rest))
    sparser = [replace(p, cable_per_voxel=p.cable_per_voxel * _DRAWN_SHARE) for p in (first, *rest)]
    if chance(rng, 0.2):  # as straight as a drawn line, or a sparsely sampled tracing
        sparser = [replace(p, curl=p.curl * rng.random() ** 2, wiggle=0.0) for p in sparser]
    sparser[0] = replace(sparser[0], somas=sparser[0].somas * int(rng.integers(1, 4)))
    return replace(setup, populations=tuple(sparser), flatness=setup.flatness**0.5)

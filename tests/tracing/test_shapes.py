"""Drawn neurites, whose right tracing is beyond doubt."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from shapes import forks_and_tips, polylines, star

import gpurecon
from gpurecon import compare, render_field, trace_field

SHAPE, MIDDLE = (72, 72, 72), np.full(3, 35.5)


def traced(forest):
    return trace_field(render_field(forest, SHAPE))


def in_plane(degrees, seed):
    radians = np.radians(degrees)
    flat = np.column_stack([0 * radians, np.sin(radians), np.cos(radians)])
    return Rotation.random(None, np.random.default_rng(seed)).apply(flat) if seed else flat


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("angle", [30, 45, 60, 75, 90])
def test_crossing_tubes_are_two_trees(angle, seed):
    gold = polylines(
        *([MIDDLE - 30 * way, MIDDLE + 30 * way] for way in in_plane([0, angle], seed))
    )
    forest = traced(gold)
    assert len(forest.roots) == 2
    assert compare(gold, forest)["neuron_f1"] > 0.99


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("angle", [30, 60, 90])
def test_a_fork_is_one_tree_rooted_at_its_stem(angle, seed):
    gold = star(MIDDLE, in_plane([180, angle / 2, -angle / 2], seed), 30)
    forest = traced(gold)
    assert (len(forest.roots), forks_and_tips(forest)) == (1, (1, 3))
    assert np.linalg.norm(forest.points[forest.roots[0]] - gold.points[1]) < 3


def test_a_soma_holds_its_dendrites_together_and_is_the_root(rng):
    ways = np.vstack([np.eye(3), -np.eye(3), [[1, 1, 1], [-1, -1, -1]]]) + rng.normal(
        0, 0.1, (8, 3)
    )
    forest = traced(star(MIDDLE, ways, 30))
    assert len(forest.roots) == 1
    assert np.linalg.norm(forest.points[forest.roots[0]] - MIDDLE) < 3


def test_neurites_side_by_side_stay_apart():
    gold = polylines([[30, 30, 0], [34, 40, 71]], [[30, 34, 0], [34, 44, 71]])
    assert compare(gold, traced(gold), tolerance=1)["neuron_f1"] > 0.99


def test_a_faint_stretch_is_bridged():
    field = render_field(polylines([[30, 30, 0], [30, 36, 71]]), SHAPE)
    field *= 1 - np.exp(-(((np.arange(72) - 36) / 6) ** 2)).astype(np.float32)
    assert len(trace_field(field).roots) == 1


def test_a_curve_is_followed_to_a_fraction_of_a_voxel_and_to_the_faces():
    turn = np.linspace(0, 4 * np.pi, 300)
    gold = polylines(
        np.column_stack([turn * 71 / turn[-1], 36 + 15 * np.sin(turn), 36 + 15 * np.cos(turn)])
    )
    forest = traced(gold)
    assert compare(gold, forest, tolerance=0.7)["neuron_f1"] > 0.98
    assert forest.cable_length == pytest.approx(gold.cable_length, rel=0.02)


def test_a_ring_is_opened_into_a_tree():
    turn = np.linspace(0, 2 * np.pi, 100)
    forest = traced(
        polylines(MIDDLE + 20 * np.column_stack([0 * turn, np.sin(turn), np.cos(turn)]))
    )
    assert (len(forest.roots), forks_and_tips(forest)) == (1, (0, 2))


@pytest.mark.parametrize("options", [{"field": "ridge"}, {"field": "network"}, {"input": "mask"}])
@pytest.mark.parametrize(("radius", "depth"), [(2, 1), (5, 1), (5, 3)])
def test_a_saturated_tube_gives_one_centreline_and_its_radius(options, radius, depth, request):
    if (options.get("field"), radius, depth) == ("network", 5, 3):
        request.applymarker(pytest.mark.xfail(reason="the shipped network's ridge is too broad"))
    z, y, _ = np.indices((32, 48, 80))
    tube = np.hypot((z - 16) * depth, y - 23.5) <= radius
    image = tube if "input" in options else ndimage.gaussian_filter(255.0 * tube, 0.7).astype("u1")
    forest = gpurecon.trace(image, voxel_size=(depth, 1, 1), units="voxel", **options)
    gold = polylines([[16, 23.5, 0], [16, 23.5, 79]])
    assert compare(gold, forest, tolerance=1.5)["neuron_f1"] > 0.95
    assert np.median(forest.radii) == pytest.approx(radius, abs=0.5)

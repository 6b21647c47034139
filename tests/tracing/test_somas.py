"""Drawn cells, whose right tracing is beyond doubt."""

import numpy as np
import pytest
from scipy import ndimage
from shapes import polylines, star

import gpurecon
from gpurecon import Forest, compare, render_field
from gpurecon.assembly.somas import outside_somas
from gpurecon.assembly.swc_types import with_types
from gpurecon.fields.soma_marks import network_marks
from gpurecon.fields.somas import separate_somas
from gpurecon.tracing import Curves, Frame, bridge_gaps

SHAPE, RADIUS = (40, 72, 128), 9
CENTRES = np.array([[20.0, 36, 32], [20, 36, 96]])
WAYS = [[0, 1, 0], [0, -1, 0.2], [0.3, 0.1, 1]]
# The third dendrites of both cells run into one another.
GOLD = Forest.concatenate(
    [star(c, np.multiply(WAYS, (1, 1, way)), 33.6) for c, way in zip(CENTRES, (1, -1), strict=True)]
)
BALLS = (
    np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1)[..., None, :] - CENTRES, axis=-1).min(-1)
    < RADIUS
)
MASK = BALLS | (render_field(GOLD, SHAPE) > 0.6)
IMAGE = np.random.default_rng(0).poisson(20 + 200 * ndimage.gaussian_filter(MASK * 1.0, 0.8))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"block_size": 32},
        {"field": "ridge"},
        {"input": "mask"},
        {"input": "field", "somas": CENTRES},
    ],
    ids=["network", "cut by blocks", "ridge", "mask", "given"],
)
def test_each_soma_is_the_root_of_its_own_tree(options):
    image = {"mask": MASK, "field": render_field(GOLD, SHAPE)}.get(options.get("input"), IMAGE)
    forest = gpurecon.trace(image, **options)
    roots = forest.roots[np.argsort(forest.points[forest.roots, 2])]
    assert np.flatnonzero(forest.types == 1).tolist() == sorted(roots)
    np.testing.assert_allclose(forest.points[roots], CENTRES, atol=1)
    assert set(forest.types) == {1, 3}
    assert np.isin(forest.parent, roots).sum() >= 5  # two of the six dendrites run into each other
    assert compare(GOLD, forest)["cable_f1"] > 0.96
    if "somas" not in options:
        assert forest.radii[roots] == pytest.approx([RADIUS] * 2, rel=0.15)
        distances = np.linalg.norm(forest.points[:, None] - CENTRES, axis=2).min(1)
        assert distances[forest.types == 3].min() > 0.85 * RADIUS


def test_the_users_somas_replace_those_found_and_need_no_neurite(tmp_path, command):
    gpurecon.write_volume(tmp_path / "a.tif", IMAGE, voxel_size=(0.5, 0.5, 0.5))
    (tmp_path / "somas.csv").write_text("x (um),y (um),z (um)\n17,18,10\n60,3,2\n")
    options = "--somas", tmp_path / "somas.csv", "--field", "ridge"
    assert (
        "(2 with a soma)"
        in command("trace", tmp_path / "a.tif", "-o", tmp_path / "a.swc", *options)[1]
    )
    forest = gpurecon.read_swc(tmp_path / "a.swc")
    assert sorted(forest.points[forest.is_soma].tolist()) == [[2, 3, 60], [10, 18, 17]]
    assert forest.radii[forest.is_soma].max() == pytest.approx(RADIUS / 2, rel=0.15)


@pytest.mark.parametrize("has_neighbour", [False, True])
def test_a_somas_halo_is_no_soma_but_a_dim_neighbour_is(has_neighbour, rng):
    is_first = np.indices(SHAPE)[2] < 64
    light = ndimage.gaussian_filter(MASK * np.where(is_first, 2000.0, 100 * has_neighbour), 0.8)
    patches = np.exp(12 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 5))
    halo = 2 * patches * ndimage.gaussian_filter(light, (6, 16, 16))
    forest = gpurecon.trace(rng.poisson(20 + light + halo))
    somas = forest.points[forest.is_soma]
    np.testing.assert_allclose(somas[somas[:, 2].argsort()], CENTRES[: 1 + has_neighbour], atol=2)


def test_touching_somas_are_parted_and_a_long_one_is_not():
    z, y, x = np.indices((20, 20, 40))
    pair = np.hypot(np.hypot(z - 10, y - 10), np.abs(x - 20) - 6) < 6.5
    spindle = np.hypot(np.hypot(z - 10, y - 10), (x - 20) / 2.5) < 6
    assert [len(separate_somas(np.argwhere(cells))) for cells in (pair, spindle)] == [2, 1]


@pytest.mark.parametrize(("radius", "somas"), [(4, 1), (7, 2)])
def test_a_far_smaller_body_beside_a_soma_is_a_swelling_of_its_trunk(radius, somas):
    z, y, x = np.indices((24, 24, 48))
    across = np.hypot(z - 12, y - 12)
    cells = (np.hypot(across, x - 12) < 10) | (np.hypot(across, x - 34) < radius)
    assert len(separate_somas(np.argwhere(cells))) == somas


@pytest.mark.parametrize(("peak", "bodies"), [(1.2, 1), (3.0, 2)])
def test_a_body_beside_a_soma_counts_only_if_the_network_is_sure_of_it(peak, bodies):
    z, y, x = np.indices((24, 24, 48))
    across = np.hypot(z - 12, y - 12)
    logits = np.select([np.hypot(across, x - 12) < 10, np.hypot(across, x - 34) < 7], [6, peak], -5)
    assert len(separate_somas(network_marks(logits))) == bodies


@pytest.mark.parametrize(
    ("lengths", "radii", "axon"),
    [
        ([50, 60, 55], [2, 0.8, 1.6], 1),
        ([50, 60, 400], [2, 1.6, 1.6], 2),
        ([50, 60, 55], [2, 1.4, 1.6], None),
    ],
    ids=["far thinner", "far longer", "alike"],
)
def test_a_stem_is_the_axon_only_if_that_is_plain(lengths, radii, axon):
    cell = Forest([[0, 0, 0], *np.diag(lengths)], [-1, 0, 0, 0], [5, *radii], [1, 0, 0, 0])
    forest = with_types(Forest.concatenate([cell, polylines([[0, -200, 0], [0, -200, 300]])]))
    assert forest.types.tolist() == [1, *(2 if stem == axon else 3 for stem in range(3)), 2, 2]


@pytest.mark.parametrize(("depth", "pieces"), [(1, 1), (4, 2)])
def test_a_gap_is_measured_in_true_proportions(depth, pieces):
    drawn = polylines([[5, 9, 9], [30, 9, 9]], [[36, 9, 9], [60, 9, 9]])
    curves = Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    assert len(bridge_gaps(curves, Frame((99, 99, 99), depth))) == pieces


@pytest.mark.parametrize(("aside", "pieces"), [(7, 2), (14, 1)])
def test_a_centreline_is_parted_where_it_touches_a_soma(aside, pieces):
    cells = np.argwhere(np.linalg.norm(np.indices((20,) * 3).T - 10, axis=-1) < 3.5)
    drawn = polylines([[20.5, 20.5 + aside, 0], [20.5, 20.5 + aside, 39]])
    curves = Curves.from_runs(drawn.points, drawn.tree_labels()).resampled()
    assert len(outside_somas(curves, Frame((40,) * 3, somas=separate_somas(cells)))) == pieces


def test_a_star_in_a_bare_field_is_a_soma_and_a_crossing_is_none():
    middle, ways = np.full(3, 24.0), np.vstack([np.eye(3), -np.eye(3), [[1, 1, 1], [-1, 1, -1]]])
    many, four = (
        gpurecon.trace_field(gpurecon.render_field(star(middle, arms, 22), (48,) * 3))
        for arms in (ways, ways[[0, 1, 3, 4]])
    )
    np.testing.assert_allclose(many.points[many.is_soma], [middle], atol=1.5)
    assert not four.is_soma.any()

import itertools
from dataclasses import replace

import morphio
import numpy as np
import pytest
from gpurecon.training.types.examples import traced_scene
from gpurecon.training.types.recipe import fit_type_model, recalls
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import polylines, random_tree

import gpurecon
from gpurecon import Forest, InputError
from gpurecon.assembly.swc_types import with_types
from gpurecon.assembly.types import features, smoothing
from gpurecon.assembly.types.model import TypeModel, shipped_type_model
from gpurecon.assembly.types.outline import bridged, outline_of
from gpurecon.assembly.types.surroundings import Surroundings
from gpurecon.graphs.traversal import sum_beyond, sum_to_root
from gpurecon.io.tracings.standardise import resample


def real_cell(path, voxel_um=1.0, tapers=False):
    """A real neuron in voxels. Its dendrites are thicker towards the soma, or all is alike."""
    cell = resample(gpurecon.read_swc(path), 3)
    beyond = sum_beyond(cell.parent, cell.edge_lengths() * (cell.types != 2)) * tapers
    radii = np.hypot(0.7, np.clip(0.03 * np.sqrt(beyond), 0.25, 2) / voxel_um)
    radii[cell.is_soma] = 7 / voxel_um
    return replace(cell, points=cell.points / voxel_um, radii=radii)


def share(cell, true, given):
    typed = with_types(replace(cell, types=1 * cell.is_soma))
    lengths = cell.edge_lengths() * np.isin(cell.types, true)
    return lengths[np.isin(typed.types, given)].sum() / lengths.sum()


@pytest.fixture
def pyramidal(data):
    return real_cell(data / "formats/swc/vaa3d_terafly_12_columns.swc", 0.5, tapers=True)


@pytest.mark.parametrize("name", ["AA0888", "AA0905", "AA1506"])
def test_long_range_neurons_are_typed_without_radii(data, name):
    cell = real_cell(data / f"morphologies/axons/mouselight_{name}.swc")
    assert share(cell, [2], [2]) > 0.95
    assert share(cell, [3], [3, 4]) > 0.9


def test_a_pyramidal_cell_has_an_apical_dendrite_and_a_purkinje_cell_has_none(data, pyramidal):
    assert min(share(pyramidal, [code], [code]) for code in (2, 3, 4)) > 0.95
    purkinje = real_cell(data / "morphologies/purkinje/Purkinje-slice-ageP35-2.CNG.swc", 0.5, True)
    assert share(purkinje, [3], [3]) == 1


def test_an_apical_dendrite_that_broke_off_stays_apical(pyramidal):
    path = sum_to_root(pyramidal.parent, pyramidal.edge_lengths())
    broken = pyramidal.select(~((pyramidal.types == 4) & (path > 60) & (path < 75)))
    assert len(broken.roots) > 1
    assert share(broken, [4], [4]) > 0.85


def test_an_axon_that_leaves_a_dendrite_is_typed_from_their_fork(pyramidal, tmp_path):
    path, types = sum_to_root(pyramidal.parent, pyramidal.edge_lengths()), pyramidal.types
    start = np.flatnonzero((types == 2) & pyramidal.is_soma[pyramidal.parent])[0]
    hosts = np.flatnonzero((types == 3) & (path > 40) & (path < 60))
    distances = np.linalg.norm(pyramidal.points[hosts] - pyramidal.points[start], axis=1)
    parent = pyramidal.parent.copy()
    parent[start] = hosts[distances.argmin()]
    cell = replace(pyramidal, parent=parent)
    assert min(share(cell, [code], [code]) for code in (2, 3, 4)) > 0.95
    with_types(cell).write_swc(tmp_path / "a.swc")  # MorphIO refuses a change without a fork
    assert {int(s.type) for s in morphio.Morphology(tmp_path / "a.swc").iter()} == {2, 3, 4}


def test_mirrors_deep_voxels_and_far_cable_change_nothing(pyramidal):
    types = with_types(pyramidal).types
    squeezed = replace(pyramidal, points=pyramidal.points / (4, -1, 1))
    assert np.array_equal(with_types(squeezed, 4).types, types)
    far = replace(pyramidal, points=pyramidal.points + 1e5, radii=3 * pyramidal.radii)
    both = with_types(Forest.concatenate([far, pyramidal]))
    assert np.array_equal(both.types[len(far) :], types)


def test_a_terminal_arbor_without_a_soma_is_an_axon(data):
    arbor = resample(gpurecon.read_swc(data / "diadem/OP_1.swc"), 1)
    types = with_types(replace(arbor, types=0 * arbor.types), 3).types
    assert np.mean(types == 2) > 0.95


def test_thin_fibres_without_a_soma_are_axons(block):
    fibres = replace(block[1], radii=np.ones(len(block[1])))
    assert set(with_types(fibres).types) == {2}


def test_a_piece_is_bridged_to_what_lies_ahead_and_not_to_what_lies_aside():
    cell = Forest([[0, 0, x] for x in (0, 10, 50)], [-1, 0, 1], [7, 1, 1], [1, 0, 0])
    pieces = polylines(
        [[0, 0, 99], [0, 0, 65]], [[0, 0, 110], [0, 0, 150]], [[0, 15, 50], [50, 15, 50]]
    )
    forest, is_bridge = bridged(Forest.concatenate([cell, pieces]))
    assert forest.parent[:7].tolist() == [-1, 0, 1, 4, 2, 3, 5]
    assert np.flatnonzero(is_bridge).tolist() == [4, 5]


def test_a_piece_is_bridged_to_the_end_that_faces_it_across_a_passing_fibre():
    cell = Forest([[0, 0, x] for x in (0, 10, 50)], [-1, 0, 1], [7, 1, 1], [1, 0, 0])
    passing = Forest([[0, 9, 0], [0, 30, 40], [0, 0, 63], [0, -30, 80]], [-1, 0, 1, 2], [1.0] * 4)
    piece = polylines([[0, 0, 67], [0, 0, 110]])
    forest, _ = bridged(Forest.concatenate([cell, passing, piece]))
    assert forest.parent[7] == 2


def test_the_surroundings_are_the_near_cable_of_other_limbs():
    points = np.array([[0, 0, x] for x in (0.0, 1, 30, 5000)])
    around = Surroundings(points, np.array([0, 0, 1, 2]), np.array([[1.0], [50], [9], [7]])).around
    weight = np.exp(-1)  # of the third node, as seen from the first
    expected = [[0, 7], [np.log1p(weight), (9 * weight + 0.05) / (weight + 0.05)]]
    np.testing.assert_allclose(around(np.array([3, 0])), expected, rtol=1e-5)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0, 1e-3, 1, 30]))
def test_any_forest_gets_types_and_keeps_its_somas(seed, count, scale):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, count)
    parent = np.where(rng.random(count) < 0.2, -1, tree.parent)
    is_soma = (parent < 0) & (rng.random(count) < 0.5)
    radii = np.where(is_soma, rng.choice([np.nan, 0, 7], count), rng.uniform(0, 3, count))
    forest = Forest(scale * tree.points, parent, radii, 1 * is_soma)
    with np.errstate(all="raise", under="ignore"):
        types = with_types(forest).types
    assert np.array_equal(types == 1, is_soma)
    assert set(types) <= {1, 2, 3, 4}

    outline, row = outline_of(forest, 1.0)
    assert np.array_equal(outline.tree_labels()[row], forest.tree_labels())
    values = rng.random(count)
    largest = values.copy()
    for node in np.argsort(-sum_to_root(parent, np.ones(count))):
        if parent[node] >= 0:
            largest[parent[node]] = max(largest[parent[node]], largest[node])
    assert np.array_equal(features._max_beyond(parent, values), largest)


@pytest.mark.parametrize("seed", range(5))
def test_the_answers_are_the_best_of_all_combinations(seed):
    rng, cost = np.random.default_rng(seed), smoothing._CHANGE_COST_VOX
    parent, gains = random_tree(rng, 9).parent, rng.normal(0, 1.5 * cost, 9)

    def score(answers):
        return gains @ answers - cost * ((answers != answers[parent]) & (parent >= 0)).sum()

    best = max(map(score, np.array(list(itertools.product([0, 1], repeat=9)))))
    assert score(smoothing._best_answers(parent, gains)) == pytest.approx(best)


def test_the_recipe_learns_and_its_file_has_a_version(tmp_path):
    scenes = [scene for scene in map(traced_scene, range(50)) if len(scene)]
    fit_type_model(scenes[:40]).save(path := tmp_path / "types.json")
    learned = recalls(TypeModel.load(path), scenes[40:])
    assert learned["axon"] + learned["basal"] > 1.3  # any constant answer gives at most 1
    assert min(recalls(shipped_type_model(), scenes).values()) > 0.6
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="upgrade gpurecon"):
        TypeModel.load(path)

import numpy as np
import pytest
import simulated_gpu
import torch
import trimesh
from scipy.stats import ks_2samp, kstest

import gpurecon
from benchmarks.methods.spines import embree_hits
from gpurecon.kernels import chord_lengths
from gpurecon.kernels.chords import Patches
from gpurecon.kernels.selection import ascending, true_places


@pytest.mark.parametrize("way", [1, -1])
def test_a_far_sphere_gives_the_closed_form_in_either_winding(way):
    ball = trimesh.creation.icosphere(4, 1.5)
    lengths = chord_lengths(ball.vertices + 1e5, ball.faces[:, ::way].copy(), 20_000).numpy()
    assert len(lengths) > 19_800
    assert kstest(lengths, lambda length: (length / 3) ** 2).statistic < 0.012


def test_concave_spines_agree_with_embree(spine_data):
    for path in sorted(spine_data.glob("*/spine_*.off"))[::120]:
        mesh = gpurecon.read_mesh(path)
        ray, place, enters = embree_hits(mesh, 10_000)
        order = np.lexsort((place, ray))
        is_chord = (np.diff(ray[order]) == 0) & enters[order][:-1] & ~enters[order][1:]
        theirs = np.diff(place[order])[is_chord]
        ours = chord_lengths(mesh.vertices, mesh.faces, 10_000).numpy()
        assert len(ours) == pytest.approx(len(theirs), rel=0.03)
        assert ks_2samp(ours, theirs).statistic < 0.025


def test_rays_through_edges_and_vertices_give_one_chord():
    box = trimesh.creation.box((2, 2, 2)).subdivide()
    patches = Patches.of(torch.tensor(box.triangles).float())
    ways = torch.tensor([[1.0, 0, 0], [1, 1, 0], [1, 1, 1], [1, 0.5, 0.5]]).T
    lengths = patches.chords(torch.zeros(3, 4), ways / ways.norm(dim=0))
    np.testing.assert_allclose(lengths, 2 * ways.norm(dim=0), rtol=1e-4)


def test_the_device_gives_the_same_chords(accelerator):
    ring = trimesh.creation.torus(2, 0.7)
    vertices = torch.tensor(ring.vertices)
    ours = chord_lengths(vertices.to(accelerator), ring.faces, 3000)
    assert ours.device.type == accelerator
    assert ks_2samp(ours.cpu(), chord_lengths(vertices, ring.faces, 3000)).statistic < 0.002


def test_memory_is_bounded_on_100_000_faces():
    ring = trimesh.creation.torus(2, 0.7, 250, 200)
    with simulated_gpu.watch(memory_limit=100_000_000):
        lengths = chord_lengths(torch.tensor(ring.vertices).to("simgpu"), ring.faces, 1500)
    assert len(lengths) >= 1500


def test_the_numpy_routes_equal_the_torch_ones(accelerator, rng):
    values = torch.from_numpy(rng.integers(-9, 9, 500))
    for route, given in ((ascending, values), (true_places, values.reshape(20, -1) > 0)):
        assert torch.equal(route(given), route(given.to(accelerator)).cpu())


def test_faces_must_name_vertices():
    with pytest.raises(gpurecon.InputError, match="rows of the 3 vertices"):
        chord_lengths(np.eye(3), [[0, 1, 3]] * 4, 10)

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.nuclei import score_sections
from gpurecon import count_nuclei
from gpurecon.nuclei import in_frame


@given(st.tuples(*[st.sets(st.integers(1, 47), max_size=3)] * 3))
def test_frames_that_tile_a_volume_count_each_nucleus_once(counted, cuts):
    spans = [list(itertools.pairwise([0, *sorted(places), 128])) for places in cuts]
    assert (sum(in_frame(counted.table, frame) for frame in itertools.product(*spans)) == 1).all()


def test_densities_of_bands_and_regions_add_up(counted):
    regions = np.ones(counted.labels.shape, np.uint8)
    regions[:, 50:] = 7
    for table in (counted.densities(bands=3, axis="y"), counted.densities(regions=regions)):
        whole, *parts = table.query("type == 'all'").itertuples()
        assert whole.count == sum(p.count for p in parts) == counted.table["counted"].sum()
        assert whole.volume == sum(p.volume for p in parts) == np.diff(counted.frame).prod() / 8
        assert whole.density == pytest.approx(whole.count / whole.volume * 1e9)


def test_a_missing_tile_is_no_tissue_in_a_density(cortex):
    image = cortex[0].data[0].copy()
    image[:, 64:, 64:] = 0
    found = count_nuclei(image, labels=cortex[1])
    whole, *bands = found.densities(bands=2, axis="x").query("type == 'all'")["volume"]
    assert whole == sum(bands) == (image[*map(slice, *found.frame.T)] > 0).sum()
    # Regions take nuclei by their centres, which lie about a radius further on than their corners.
    _, region = found.densities(regions=np.ones_like(image)).query("type == 'all'")["volume"]
    near, far = ((image[*map(slice, *(found.frame + lag).T)] > 0).sum() for lag in (5, 10))
    assert far < region < near


def test_padding_changes_no_label_and_only_moves_the_frame(cortex):
    image, padding = cortex[0].data[0], ((0, 0), (21, 9), (0, 30))
    plain, padded = count_nuclei(image), count_nuclei(np.pad(image, padding))
    np.testing.assert_array_equal(padded.labels, np.pad(plain.labels, padding))
    np.testing.assert_array_equal(padded.frame, plain.frame + np.array([[0], [21], [0]]))


def test_sections_have_the_density_of_the_uncut_tissue_at_every_depth():
    whole, *bands = score_sections(range(1), side=128)
    assert whole == pytest.approx(1, abs=0.03)
    assert bands == pytest.approx([1, 1, 1], abs=0.12)  # each holds some forty nuclei


def test_guard_zones_grow_with_the_nuclei_and_the_result_names_the_counted_volume(cortex, counted):
    doubled = cortex[1].repeat(2, 2)
    wide = count_nuclei(cortex[0].data[0].repeat(2, 2), labels=doubled)
    plain = count_nuclei(cortex[0].data[0], labels=cortex[1])
    guards = [found.labels.shape - found.frame[:, 1] for found in (plain, wide)]
    assert 8 <= guards[0][2] <= 16  # nuclei are 12 to 24 voxels across
    assert guards[1] == pytest.approx(guards[0] * (1, 1, 2), abs=1)
    assert f"{np.diff(counted.frame).prod() / 8:,.0f} µm³" in counted.describe_frame()


def test_a_stack_thinner_than_its_guard_zones_is_counted_with_a_warning(cortex, caplog):
    found = count_nuclei(cortex[0].data[0, 20:26], labels=cortex[1][20:26])
    assert "too thin" in caplog.text
    assert 0 < found.frame[0, 0] < found.frame[0, 1] <= 6


def test_a_given_frame_is_kept(cortex):
    frame = [[0, 48], [5, 100], [0, 128]]
    assert count_nuclei(cortex[0].data[0], labels=cortex[1], frame=frame).frame.tolist() == frame

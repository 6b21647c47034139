import numpy as np
import pytest

from gpurecon import Forest, InputError
from gpurecon.tracing import cut_edge, delete_tree, join_nodes, uncertain_joins

LINE = Forest([[4, 4, x] for x in range(40)], np.arange(40) - 1, units="voxel")


def test_cut_join_and_delete():
    parted = cut_edge(LINE, 25)
    assert (parted.tree_lengths().tolist(), LINE.cable_length) == ([24, 14], 39)
    assert join_nodes(parted, 25, 24).roots.tolist() == [25]
    assert len(delete_tree(parted, 3)) == 15
    with pytest.raises(InputError, match="loop"):
        join_nodes(LINE, 3, 30)


def test_a_gap_and_a_hairpin_are_the_least_certain():
    image = np.zeros((9, 9, 40))
    image[4, 4, :19] = image[4, 4, 20:] = 1
    assert uncertain_joins(LINE, image)["node"][0] == 20
    hairpin = Forest([[0, n / 4, 20 - abs(n - 20)] for n in range(41)], np.arange(41) - 1)
    assert uncertain_joins(hairpin)["node"][0] == pytest.approx(20, abs=1)
    assert uncertain_joins(Forest.empty()).empty


@pytest.mark.xfail(
    raises=AssertionError,
    reason="arms one voxel apart count as one meeting, whose zone takes in the whole shorter arm; "
    "with one clean arm left, no link through the turn is proposed or scored",
)
def test_a_hairpin_whose_arms_touch_is_the_least_certain():
    hairpin = Forest([[0, n // 12, 11 - abs(n - 11)] for n in range(30)], np.arange(30) - 1)
    assert uncertain_joins(hairpin)["node"][:1].tolist() == [12]

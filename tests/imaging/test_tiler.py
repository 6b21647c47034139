from functools import partial

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpurecon
from gpurecon.imaging.tiler import Tiling, map_tiles, stitch

IMAGE = np.random.default_rng(0).random((37, 50, 41))


def local_maximum(most_voxels, pixels, tile):
    if pixels.size > most_voxels:
        raise torch.OutOfMemoryError
    return ndimage.maximum_filter(pixels, 5)[tile.inner]


def tiled(tiling, most_voxels=np.inf, **options):
    work = partial(local_maximum, most_voxels)
    return stitch(map_tiles(work, IMAGE, tiling, label="test", **options), IMAGE.shape)


@given(st.integers(9, 60), st.sampled_from([1, 4]), st.sampled_from([np.inf, 20**3]))
def test_tiles_give_what_the_whole_gives_even_as_memory_runs_out(side, multiple, most_voxels):
    found = tiled(Tiling(side, 2, least=4, multiple=multiple), most_voxels)
    np.testing.assert_array_equal(found, ndimage.maximum_filter(IMAGE, 5))


def test_too_little_memory_for_the_least_tile_is_an_error():
    with pytest.raises(gpurecon.DeviceError):
        tiled(Tiling(32, 2), 100)


def test_progress_is_reported():
    steps = []
    with gpurecon.watch_progress(lambda *step: steps.append(step)):
        tiled(Tiling(25, 2))
    assert steps == [("test", done, 8) for done in range(8)]


def test_a_dask_client_gives_the_same():
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        tiles = map_tiles(
            lambda pixels, tile: -pixels[tile.inner], IMAGE, Tiling(25, 2), label="", client=client
        )
        np.testing.assert_array_equal(stitch(tiles, IMAGE.shape), -IMAGE)

"""Regions and levels, and inputs that are sparse or that change while they are read."""

import gzip
import json
import os
import pickle
import shutil
import statistics
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from servers import CHUNK, SIZE_UM, halved, serving, write_store

import gpurecon
from gpurecon import InputError, SettingsError, Volume, read_volume
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.io.formats.stores import chunks
from gpurecon.structures.boxes import Occupancy
from gpurecon.structures.volume import LazyArray, LostInputError, as_volume
from gpurecon.tissue.markers import read_markers

IMAGE = np.random.default_rng(0).integers(1, 60_000, (8, 20, 24)).astype("u2")
SPANS = st.tuples(
    *(
        st.integers(0, n - 1).flatmap(lambda a: st.tuples(st.just(a), st.integers(a + 1, 30)))
        for n in IMAGE.shape
    )
)


@pytest.fixture(scope="module")
def pyramid(tmp_path_factory):
    """Each voxel holds its own x, times 4, so that a mean is exact."""
    ramp = np.broadcast_to(4 * np.arange(24, dtype="u2"), IMAGE.shape)
    return read_volume(write_store(tmp_path_factory.mktemp("stores") / "a", ramp, "n5"))


@settings(max_examples=15)
@given(SPANS, st.integers(0, 1))
def test_a_parts_voxels_keep_their_place_in_micrometres(pyramid, region, level):
    part = pyramid.region(region).level(level)
    assert part.origin == pyramid.level(level).region(region).origin
    x_um = part.offset("um")[2] + part.voxel_size[2] * np.arange(part.shape[2])
    np.testing.assert_allclose(part.data[0, -1, -1] / 4 * SIZE_UM[2], x_um)
    start, stop = region[2]
    assert part.shape[2] == len({x >> level for x in range(start, min(stop, 24))})
    tenfold = as_volume(part, np.multiply(part.voxel_size, 10))
    np.testing.assert_allclose(tenfold.offset("um"), 10 * part.offset("um"))


@given(SPANS)
def test_a_region_of_a_sparse_store_lists_all_that_it_holds(region):
    stored = Occupancy(CHUNK, np.array([[0, 1, 0], [1, 2, 2]]))
    image = np.zeros_like(IMAGE)
    image[:4, 8:16, :8] = image[4:, 16:, 16:] = 1
    whole = Volume(LazyArray(image.shape, image.dtype, image.__getitem__, lambda: stored))
    part = whole.region(region).channel()
    np.testing.assert_array_equal(part, image[*(slice(*span) for span in region)])
    listed = set(map(tuple, part.occupancy().indices))
    assert set(map(tuple, np.argwhere(part) // CHUNK)) <= listed and len(listed) <= 16


def test_the_options_and_their_refusals(pyramid, command, refusal):
    options = ["--region", "2:", "4:12", ":99", "--level", 1, "--voxel-size", 3, 1, 1]
    found = json.loads(command("info", pyramid.source, *options, "--json")[1])
    assert (found["shape_czyx"], found["voxel_size_zyx_um"]) == ([1, 6, 4, 12], [3, 2, 2])
    assert "--level from 0 to 1" in refusal("info", pyramid.source, "--level", 2)
    assert "no voxels at y = 20:30" in refusal("info", pyramid.source, "--region", "20:30", ":")
    assert "Z Y X" in refusal("info", pyramid.source, "--region", "0:3")
    assert "START:STOP" in refusal("info", pyramid.source, "--region", "0-3", ":", ":")
    with pytest.raises(InputError, match="no pyramid"):
        Volume(IMAGE).level(1)
    for region in (np.s_[::2, :], [(0.5, 2), (0, 2)], [(-1, 2), (0, 2)], [(3, 3), (0, 2)], 5):
        with pytest.raises(SettingsError, match="`region`"):
            Volume(IMAGE).region(region)


def test_a_tracing_of_a_region_lies_in_the_whole_images_frame(block, tmp_path, command):
    image, truth = block
    gpurecon.write_volume(tmp_path / "a.tif", Volume(image, (1, 0.9, 0.9), origin=(5, 60, 700)))
    region = ["--region", "30:62", "40:88", "20:68", "--field", "ridge"]
    assert command("trace", tmp_path / "a.tif", *region, "-o", tmp_path / "a.swc")[0] == 0
    points = (gpurecon.read_swc(tmp_path / "a.swc").points - (5, 60, 700)) / (1, 0.9, 0.9)
    distances = np.linalg.norm(points[:, None] - truth.sample_cable(1)[0], axis=2).min(1)
    assert len(points) > 20 and np.median(distances) < 1
    assert (points.min(0) > (29, 39, 19)).all() and (points.max(0) < (62, 88, 68)).all()


def test_a_level_lies_where_its_translation_says(tmp_path):
    group = zarr.open_group(write_store(tmp_path / "a", IMAGE, "zarr2"))
    pyramids = group.attrs["multiscales"]
    for dataset in pyramids[0]["datasets"]:  # as after taking every second voxel
        step = {"type": "translation", "translation": [1, 2, 3]}
        dataset["coordinateTransformations"].append(step)
    group.attrs["multiscales"] = pyramids
    part = read_volume(tmp_path / "a", level=1, region=np.s_[1:, 4:, :])
    assert part.origin == (3, 4, 3)
    assert part.part_record() == {
        "region": [[1, 8], [4, 20], [0, 24]],
        "level": 1,
        "image_origin_zyx_um": [1, 2, 3],
    }


@pytest.mark.parametrize(("name", "dtype"), [("a.tif", "u2"), ("a.tif", "u4"), ("a.zarr", "u2")])
def test_a_written_part_passes_on_the_whole_images_origin(tmp_path, name, dtype):
    part = Volume(IMAGE.astype(dtype), SIZE_UM, origin=(1, 2, 3)).region(np.s_[4:, 4:, 4:])
    gpurecon.write_volume(tmp_path / name, part)
    written = read_volume(tmp_path / name)
    assert written.origin == (9, 4, 4)
    for volume in (written, written.region(np.s_[1:, :])):
        assert volume.part_record()["image_origin_zyx_um"] == [1, 2, 3]


def write_imaris(path):
    with h5py.File(path, "w") as file:
        for level, pixels in enumerate([IMAGE, halved(IMAGE)]):
            channel = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel 0")
            channel.create_dataset("Data", data=np.pad(pixels, (0, 9)), chunks=CHUNK)
            channel.attrs.update(
                {f"ImageSize{a}": str(n) for a, n in zip("ZYX", pixels.shape, strict=True)}
            )
        extents = {"X": "24", "Y": "20", "Z": "8", "ExtMax0": "6", "ExtMax1": "10", "ExtMax2": "16"}
        file.create_group("DataSetInfo/Image").attrs.update(extents)


def write_bigdataviewer(path):
    with h5py.File(path, "w") as file:
        file["s00/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
        for level, pixels in enumerate([IMAGE, halved(IMAGE)]):
            file[f"t00000/s00/{level}/cells"] = pixels.view("i2")
    size = "<voxelSize><unit>um</unit><size>0.25 0.5 2</size></voxelSize>"
    path.with_suffix(".xml").write_text(f"<a><ViewSetup><id>0</id>{size}</ViewSetup></a>")


def write_tiff(path):
    sizes = {f"PhysicalSize{axis}": side for axis, side in zip("ZYX", SIZE_UM, strict=True)}
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(IMAGE, subifds=1, metadata={"axes": "ZYX", **sizes})
        file.write(halved(IMAGE), subfiletype=1)


def write_terafly(path, sides=(0.5, 0.25, 2)):
    """Tiles of up to 5 × 12 × 16 voxels, listed in the order in which TeraStitcher saves them."""

    def text(name):
        return struct.pack("<H", len(name) + 1) + name.encode() + b"\0"

    for level, pixels in enumerate([IMAGE, halved(IMAGE)]):
        depth, height, width = pixels.shape
        folder = path / f"RES({height}x{width}x{depth})"
        ys, xs = range(0, height, 12), range(0, width, 16)
        sizes = np.multiply(sides, (2**level, 2**level, 1))
        index = struct.pack("<f3i9f", 2, 1, 2, 3, *sizes, *sizes, 0, 0, 0)
        index += struct.pack("<3I2H", height, width, depth, len(ys), len(xs))
        for y, x in ((y, x) for y in ys for x in xs):
            column, name = pixels[:, y : y + 12, x : x + 16], f"{y:06}/{y:06}_{x:06}"
            (folder / name).mkdir(parents=True)
            index += struct.pack("<5I2i", *column.shape[1:], depth, 2, 1, y, x) + text(name)
            for z in (0, 5):
                tile, planes = f"{y:06}_{x:06}_{z:06}.tif", column[z : z + 5]
                options = {"photometric": "minisblack", "compression": "lzw", "metadata": None}
                tifffile.imwrite(folder / name / tile, planes, **options)
                index += text(tile) + struct.pack("<Ii", len(planes), z)
            index += struct.pack("<I", 2)
        (folder / "mdata.bin").write_bytes(index)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.ims", write_imaris),
        ("a.h5", write_bigdataviewer),
        ("a.tif", write_tiff),
        ("a", write_terafly),
    ],
)
def test_other_pyramids(tmp_path, name, write):
    write(tmp_path / name)
    volume = read_volume(tmp_path / name)
    assert (volume.levels, volume.voxel_size) == (2, SIZE_UM)
    np.testing.assert_array_equal(volume.data[0, 3:, 7:, :19], IMAGE[3:, 7:, :19])
    part = pickle.loads(pickle.dumps(volume.level(1).region(np.s_[4:, 6:, :])))
    assert (part.voxel_size, part.origin) == ((2, 1, 0.5), (8, 3.25, 0.125))
    np.testing.assert_array_equal(part.data[0], halved(IMAGE)[4:, 3:])


def test_terafly_without_a_size_a_tile_or_its_index(tmp_path):
    write_terafly(tmp_path, (1, 1, 1))
    finest = tmp_path / "RES(20x24x8)"
    assert read_volume(finest).voxel_size is None
    (finest / "000012/000012_000016/000012_000016_000005.tif").unlink()
    with pytest.raises(InputError, match=r"000005\.tif: no such file"):
        read_volume(tmp_path).data[0]
    index = (finest / "mdata.bin").read_bytes()
    for length in range(0, len(index), 17):
        (finest / "mdata.bin").write_bytes(index[:length])
        with pytest.raises(InputError, match=r"mdata\.bin: is damaged"):
            read_volume(tmp_path)
    (finest / "mdata.bin").unlink()
    with pytest.raises(InputError, match="TeraFly level without"):
        read_volume(tmp_path)


def test_precomputed_with_an_offset_and_gzipped_chunks(tmp_path):
    """Written by hand, from Neuroglancer's description and as CloudVolume packs it."""
    scale = {"key": "s", "size": [24, 20, 8], "voxel_offset": [-4, 10, 3], "encoding": "raw"}
    scale |= {"resolution": [250, 500, 2000], "chunk_sizes": [[16, 20, 8]]}
    info = {"type": "image", "data_type": "uint16", "num_channels": 2, "scales": [scale]}
    (tmp_path / "info").write_text(json.dumps(info))
    (tmp_path / "s").mkdir()
    both = np.stack([IMAGE, IMAGE[::-1]]) * (np.arange(24) >= 16).astype("<u2")
    (tmp_path / "s/12-20_10-30_3-11.gz").write_bytes(gzip.compress(both[..., 16:].tobytes()))
    volume = read_volume(tmp_path)
    assert volume.origin == (6, 5, -1)
    assert volume.data.occupancy().indices.tolist() == [[0, 0, 1]]
    np.testing.assert_array_equal(volume.data[1:, 2:, :, 3:], both[1:, 2:, :, 3:])
    (tmp_path / "s/-4-12_10-30_3-11.gz").write_bytes(gzip.compress(both[..., :16].tobytes()))
    with serving(tmp_path) as server:
        np.testing.assert_array_equal(read_volume(server.url).data, both)


@pytest.mark.parametrize("kind", ["zarr2", "zarr3", "n5", "precomputed", "hdf5"])
def test_sparse_stores_say_which_chunks_they_hold(tmp_path, kind):
    image = np.zeros_like(IMAGE)
    image[5, 17, 9] = image[0, 0, 23] = 7
    if kind == "hdf5":
        with h5py.File(path := tmp_path / "a.h5", "w") as file:
            array = file.create_dataset("raw", image.shape, "u2", chunks=CHUNK)
            array[5, 17, 9] = array[0, 0, 23] = 7
    else:
        path = write_store(tmp_path / "a", image, kind)
    stored = read_volume(path).channel().occupancy()
    assert (stored.chunk, stored.indices.tolist()) == (CHUNK, [[0, 0, 2], [1, 2, 1]])


def test_a_large_store_is_listed_only_if_it_is_sparse(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "MANY_CHUNKS", 2)
    dense = read_volume(write_store(tmp_path / "a", IMAGE, "n5"))
    sparse = read_volume(write_store(tmp_path / "b", IMAGE * (IMAGE.max() == IMAGE), "n5"))
    assert dense.data.occupancy() is None and len(sparse.data.occupancy().indices) == 1


@pytest.mark.parametrize("kind", ["zarr3", "n5", "precomputed"])
def test_a_store_that_loses_chunks_or_is_replaced(tmp_path, kind):
    volume = read_volume(path := write_store(tmp_path / "a", IMAGE, kind))
    volume.data.occupancy()
    before = volume.fingerprint()
    (path / "tracing.swc").touch()
    assert read_volume(path).fingerprint() == before != volume.region(np.s_[1:, :]).fingerprint()
    next(f for f in sorted(path.rglob("[0-9]*")) if f.is_file()).unlink()
    assert volume.fingerprint() != before
    with pytest.raises(LostInputError, match="has lost its chunk"):
        volume.data[0]
    shutil.rmtree(path)
    write_store(path, IMAGE + 1, kind)
    with pytest.raises(LostInputError, match="was replaced"):
        volume.data[0, :2]


def test_sampling_ends_when_the_store_is_gone(tmp_path):
    channel = read_volume(write_store(tmp_path / "a", IMAGE, "n5")).channel()
    channel.occupancy()
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(LostInputError):
        list(sample_blocks(channel, 4, 1))


def test_a_file_that_is_replaced_or_removed(tmp_path):
    gpurecon.write_volume(tmp_path / "a.tif", IMAGE)
    os.utime(tmp_path / "a.tif", (0, 0))
    volume = read_volume(tmp_path / "a.tif")
    before = volume.fingerprint()
    gpurecon.write_volume(tmp_path / "a.tif", IMAGE + 1)
    assert volume.fingerprint() != before and Volume(IMAGE).fingerprint() is None
    with pytest.raises(LostInputError, match="was replaced"):
        volume.data[0]
    (tmp_path / "a.tif").unlink()
    with pytest.raises(LostInputError, match="vanished"):
        volume.data[0]


def test_a_virtual_dataset_needs_its_source(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["raw"] = IMAGE
    layout = h5py.VirtualLayout(IMAGE.shape, "u2")
    layout[:] = h5py.VirtualSource("source.h5", "raw", IMAGE.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("raw", layout)
    np.testing.assert_array_equal(read_volume(tmp_path / "a.h5").data[0], IMAGE)
    (tmp_path / "source.h5").unlink()
    with pytest.raises(InputError, match=r"source\.h5, which is missing"):
        read_volume(tmp_path / "a.h5").data[0]


def test_absurd_metadata_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(9999,) * 3, chunks=(9999,) * 3, dtype="u1")
    zarr.open_group(tmp_path / "b").attrs["multiscales"] = [{"datasets": [{"path": "../a"}]}]
    zarr.open_group(tmp_path / "c")
    (tmp_path / "c/loop").symlink_to(tmp_path / "c")
    (tmp_path / "d.n5").mkdir()
    (tmp_path / "d.n5/attributes.json").write_text("[" * 100_000)
    faults = {"a": "claims chunks", "b": "outside itself", "c": "groups deep", "d.n5": "no JSON"}
    for name, fault in faults.items():
        with pytest.raises(InputError, match=fault):
            read_volume(tmp_path / name)


def test_a_written_field_has_a_pyramid_of_means(tmp_path):
    field = np.random.default_rng(0).random((2, 6, 9, 261), "f4")
    gpurecon.write_volume(tmp_path / "a.zarr", Volume(field, (2, 1, 1), origin=(1, 2, 3)))
    group = zarr.open_group(tmp_path / "a.zarr")
    shapes = [
        group[dataset["path"]].shape[1:] for dataset in group.attrs["multiscales"][0]["datasets"]
    ]
    assert shapes == [(6, 9, 261), (6, 5, 131), (3, 3, 66), (2, 2, 33)]
    assert "image-label" not in group.attrs
    level = read_volume(tmp_path / "a.zarr", level=2)
    assert (level.voxel_size, level.origin) == ((4, 4, 4), (2, 3.5, 4.5))
    means = field[:, :, :8, :260].reshape(2, 3, 2, 2, 4, 65, 4).mean((2, 4, 6))
    np.testing.assert_allclose(level.data[:, :, :2, :65], means, 1e-5)


def test_written_labels_are_marked_and_never_blended(tmp_path):
    labels = np.random.default_rng(0).choice([0, 70_000, 3], (4, 6, 66))
    gpurecon.write_volume(tmp_path / "a.zarr", labels)
    group = zarr.open_group(tmp_path / "a.zarr")
    assert group.attrs["image-label"] == {"version": "0.4"}
    cubes = labels.reshape(2, 2, 3, 2, 33, 2).transpose(0, 2, 4, 1, 3, 5).reshape(-1, 8).tolist()
    for cube, chosen in zip(cubes, group["1"][:].ravel().tolist(), strict=True):
        commonest = set(statistics.multimode(cube))
        assert chosen in (commonest - {0} or commonest)
    gpurecon.write_volume(tmp_path / "b.zarr", labels.astype("u2"))
    assert len(np.unique(zarr.open_group(tmp_path / "b.zarr")["1"])) == 3


@pytest.mark.parametrize(("shape", "fill"), [((9, 90_000, 90_000), 0), ((1, 8, 600), 5)])
def test_writing_a_sparse_store_skips_only_what_is_zero(tmp_path, shape, fill):
    array = zarr.create_array(
        tmp_path / "a", shape=shape, chunks=(1, 64, 64), dtype="u1", fill_value=fill
    )
    array[0, :8, 300:308] = 9
    gpurecon.write_volume(tmp_path / "b.zarr", read_volume(tmp_path / "a"))
    written = read_volume(tmp_path / "b.zarr")
    assert (
        written.data[0, 0, 0, 299:301].tolist() == [fill, 9] and written.data[0, 0, 0, -1] == fill
    )
    assert written.level(1).data[0, 0, 1, 151] == 9


def test_labels_of_the_whole_image_are_cut_to_the_region(tmp_path, command):
    labels = np.zeros((8, 40, 40), "u2")
    labels[2:5, 4:9, 4:9], labels[2:5, 24:29, 30:35] = 1, 2
    noise = np.random.default_rng(0).poisson(20, labels.shape)
    for name, image in (("labels.tif", labels), ("a.tif", noise + 99 * (labels > 0))):
        gpurecon.write_volume(tmp_path / name, image.astype("u2"), voxel_size=(2, 1, 1))
    options = [
        "--labels",
        tmp_path / "labels.tif",
        "--region",
        "1:",
        "16:",
        "20:",
        "-o",
        tmp_path / "out",
    ]
    assert command("nuclei", tmp_path / "a.tif", *options)[0] == 0
    found = pd.read_csv(tmp_path / "out/nuclei.csv")
    assert found[["z", "y", "x"]].to_numpy().tolist() == [[6, 26, 32]]
    assert read_volume(tmp_path / "out/labels.tif").origin == (2, 16, 20)
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["region"] == [[1, 8], [16, 40], [20, 40]]


def test_a_tracing_of_one_part_marks_the_same_voxels_in_another():
    whole = Volume(IMAGE, SIZE_UM)
    part, other = whole.region(np.s_[2:, 4:, 8:]), whole.region(np.s_[1:, 1:, 1:])
    details = {"origin": part.origin, "provenance": part.part_record()}
    forest = gpurecon.Forest([[8, 3, 3]], [-1], units="um", **details)
    for volume, voxel in ((whole, [4, 6, 12]), (part, [2, 2, 4]), (other, [3, 5, 11])):
        assert read_markers(forest, volume).points.tolist() == [voxel]


@pytest.mark.parametrize("is_mixed", [False, True])
def test_gzipped_chunks_are_found_wherever_they_lie(tmp_path, is_mixed):
    scale = {"key": "s", "size": [24, 20, 8], "encoding": "raw", "resolution": [1, 1, 1]}
    scale |= {"chunk_sizes": [[8, 20, 8]]}
    info = {"type": "image", "data_type": "uint16", "num_channels": 1, "scales": [scale]}
    (tmp_path / "info").write_text(json.dumps(info))
    (tmp_path / "s").mkdir()
    image = (IMAGE * (np.arange(24) >= (8 if is_mixed else 16))).astype("<u2")
    (tmp_path / "s/16-24_0-20_0-8.gz").write_bytes(gzip.compress(image[..., 16:].tobytes()))
    if is_mixed:
        (tmp_path / "s/8-16_0-20_0-8").write_bytes(image[..., 8:16].tobytes())
        np.testing.assert_array_equal(read_volume(tmp_path).data[0], image)
        (tmp_path / "s/0-8_0-20_0-8.br").touch()
        with pytest.raises(InputError, match=r"packed as \.br"):
            read_volume(tmp_path)
    else:
        with serving(tmp_path) as server:
            np.testing.assert_array_equal(read_volume(server.url).data[0], image)


@pytest.mark.parametrize("labels", [["Z", "C", "Y", "X"], ["z", "channel", "y", "x"]])
def test_a_plain_zarr_arrays_labels_give_its_axes(tmp_path, labels):
    both = np.stack([IMAGE, IMAGE[::-1]])
    zarr.create_array(tmp_path / "a.zarr", data=both.swapaxes(0, 1), dimension_names=labels)
    np.testing.assert_array_equal(read_volume(tmp_path / "a.zarr").data, both)

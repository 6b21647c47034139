import json
import pickle
import struct
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from gpurecon import InputError, read_volume, write_volume
from gpurecon.structures.volume import LazyArray

STACK = np.arange(2 * 5 * 6 * 7, dtype=np.uint16).reshape(2, 5, 6, 7)


def test_every_sample_gives_its_expected_values(data, command):
    folder = data / "formats" / "images"
    for name, expected in json.loads((folder / "EXPECTED.json").read_text()).items():
        found = json.loads(command("info", folder / name, "--json")[1])
        volume = pickle.loads(pickle.dumps(read_volume(folder / name)))
        whole = np.asarray(volume.data)
        found["sum"] = whole.sum(dtype=float)
        for key, value in expected.items():
            assert found[key] == pytest.approx(value), (name, key)
        np.testing.assert_array_equal(volume.data[-1, -1:, :4, 1:3], whole[-1, -1:, :4, 1:3])


@pytest.mark.parametrize(
    "name", ["leica_tilescan.lif", "zeiss_two_scenes.czi", "multiseries.ome.tiff"]
)
def test_several_scenes_are_mentioned_and_can_be_chosen(data, caplog, name):
    path = data / "formats" / "images" / name
    first = read_volume(path)
    assert f"has {first.scenes} scenes; taking the first" in caplog.text
    assert not np.array_equal(read_volume(path, scene=1).data, first.data)
    with pytest.raises(InputError, match="`scene` from 0 to"):
        read_volume(path, scene=first.scenes)


def test_cut_off_samples_are_refused(data, tmp_path):
    for path in (data / "formats" / "images").iterdir():
        if path.is_file() and path.suffix not in (".json", ".lif"):  # LIF keeps its first scene
            (tmp_path / path.name).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
            with pytest.raises(InputError, match=path.name):
                np.asarray(read_volume(tmp_path / path.name).data)


@pytest.mark.parametrize("name", ["ü 神経.tif", "a.zarr"])
@pytest.mark.parametrize("size", [None, (2.0, 0.25, 0.5), (None, 0.5, 0.5)])
@pytest.mark.parametrize(
    "array",
    [STACK, STACK[:1, :3], STACK[:1, :4].astype("f4"), STACK[:, :1], STACK.astype("u4") << 20],
)
def test_what_is_written_is_read_back(tmp_path, name, size, array):
    write_volume(tmp_path / name, array, voxel_size=size, provenance={"input": "µ <&>"})
    volume = read_volume(tmp_path / name)
    assert (volume.voxel_size, volume.data.dtype) == (size, array.dtype)
    np.testing.assert_array_equal(volume.data, array)


def test_a_written_stack_is_an_imagej_hyperstack(tmp_path):
    write_volume(tmp_path / "a.tif", STACK, voxel_size=(2, 0.25, 0.5))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        tags = file.imagej_metadata
        assert (tags["slices"], tags["channels"], tags["spacing"], tags["unit"]) == (5, 2, 2, "um")
        assert file.pages.first.resolution == (2, 4)


def test_labels_beyond_16_bits_survive(tmp_path):
    labels = np.arange(70_000).reshape(7, 100, 100)
    write_volume(tmp_path / "a.tif", labels)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), labels)


def test_nanometres_times_and_compression_in_an_imagej_file(tmp_path):
    tags = {"axes": "TZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite(
        tmp_path / "a.tif",
        STACK,
        imagej=True,
        metadata=tags,
        resolution=(0.01, 0.01),
        compression="zlib",
    )
    volume = read_volume(tmp_path / "a.tif", time=1)
    assert volume.voxel_size == pytest.approx((0.3, 0.1, 0.1))
    np.testing.assert_array_equal(volume.data[0], STACK[1])


def test_an_imagej_file_with_one_page_entry_as_beyond_4_gb(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[0], imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    np.testing.assert_array_equal(read_volume(tmp_path / "a.tif").data[0], STACK[0])


def test_planes_appended_one_by_one_are_a_stack(tmp_path):
    for plane in STACK[0]:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(read_volume(tmp_path / "a.tif").data[0], STACK[0])


def test_axes_can_be_given(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], imagej=True)  # which calls the planes channels
    assert read_volume(tmp_path / "a.tif").data.shape == (5, 1, 6, 7)
    assert read_volume(tmp_path / "a.tif", axes="zyx").data.shape == (1, 5, 6, 7)
    np.testing.assert_array_equal(read_volume(tmp_path / "a.tif", axes="XYZ").data[0], STACK[0].T)
    with pytest.raises(InputError, match=r"sizes \(5, 6, 7\).*`axes`"):
        read_volume(tmp_path / "a.tif", axes="ZZX")


def test_part_of_large_compressed_planes(tmp_path, rng):
    planes = rng.integers(0, 4, (2, 1100, 1100), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", planes, tile=(128, 128), compression="zlib")
    np.testing.assert_array_equal(
        read_volume(tmp_path / "a.tif").data[0, :, 100:300, 900:], planes[:, 100:300, 900:]
    )


@pytest.mark.parametrize("samples", [(), (3,)])
@pytest.mark.parametrize("layout", [{"tile": (48, 80)}, {"rowsperstrip": 37}])
def test_any_part_of_large_pages_is_read_from_its_own_segments(tmp_path, rng, samples, layout):
    planes = rng.integers(255, size=(2, 1030, 1050, *samples), dtype="u1")
    options = {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": True, **layout}
    tifffile.imwrite(tmp_path / "a.tif", planes, **options)
    data = read_volume(tmp_path / "a.tif").data
    for y, x in [(0, 0), (1000, 1000), *rng.integers(1000, size=(6, 2))]:
        part = planes[:, y : y + 90, x : x + 90]
        np.testing.assert_array_equal(
            data[-1, :, y : y + 90, x : x + 90], part[..., -1] if samples else part
        )


def test_slices_go_in_natural_order_and_an_odd_one_is_named(tmp_path):
    for z in range(12):
        (tmp_path / f"Z{z}.png").write_bytes(
            imagecodecs.png_encode(np.full((4, 5, 3), z * 999, "u2"))
        )
    (tmp_path / "._Z0.png").write_bytes(b"resource fork")
    assert read_volume(tmp_path).data[2, :, 0, 0].tolist() == [z * 999 for z in range(12)]
    (tmp_path / "Z12.png").write_bytes(imagecodecs.png_encode(STACK[0, 0]))
    with pytest.raises(InputError, match=r"Z12\.png"):
        np.asarray(read_volume(tmp_path).data)


def test_packed_8_bit_vaa3d(tmp_path):
    header = b"v3d_volume_pkbitdf_encodL" + struct.pack("<H4I", 1, 10, 1, 1, 1)
    runs = bytes([1, 7, 9, 32 + 5, 0b00_11_10_01, 0b01, 127 + 3, 200])
    (tmp_path / "a.v3dpbd").write_bytes(header + runs)
    values = read_volume(tmp_path / "a.v3dpbd").data[0, 0, 0]
    assert values.tolist() == [7, 9, 10, 12, 11, 11, 12, 200, 200, 200]


def test_absurd_headers_are_refused_on_opening(tmp_path):
    sizes = struct.pack("<H4I", 2, 90_000, 90_000, 90_000, 1)
    (tmp_path / "a.v3draw").write_bytes(b"raw_image_stack_by_hpengL" + sizes + bytes(99))
    (tmp_path / "a.v3dpbd").write_bytes(b"v3d_volume_pkbitdf_encodL" + sizes + bytes(99))
    png = imagecodecs.png_encode(STACK[0, 0])
    (tmp_path / "a.png").write_bytes(png[:16] + struct.pack(">2I", 10**6, 10**6) + png[24:])
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9,) * 3, chunks=(64,) * 3, dtype="u1")
    for name, compression in (("a.tif", None), ("b.tif", "zlib")):
        tifffile.imwrite(tmp_path / name, STACK[0, 0], metadata=None, compression=compression)
        with tifffile.TiffFile(tmp_path / name, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages.first.tags[tag].overwrite(10**6)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims"):
            read_volume(path)


def test_a_missing_reader_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").touch()
    with pytest.raises(InputError, match=r"pip install 'gpurecon\[formats\]'"):
        read_volume(tmp_path / "a.nd2")


def test_a_foreign_folder_is_not_replaced(tmp_path):
    zarr.create_array(tmp_path / "theirs.zarr", data=STACK)
    with pytest.raises(InputError, match="other content"):
        write_volume(tmp_path / "theirs.zarr", STACK[:1])
    np.testing.assert_array_equal(zarr.open(tmp_path / "theirs.zarr"), STACK)


@given(st.lists(st.integers(-2, 1) | st.slices(7), max_size=4))
def test_lazy_indexing_is_numpys(index):
    lazy = LazyArray(STACK.shape, STACK.dtype, STACK.__getitem__)
    np.testing.assert_array_equal(lazy[*index], STACK[*index])
    np.testing.assert_array_equal(lazy[..., *index], STACK[..., *index])

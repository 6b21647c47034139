"""BigDataViewer, N5 and ScanImage 3, written here as their descriptions say."""

import json

import h5py
import numpy as np
import pytest
import tensorstore
import tifffile

from gpurecon import InputError, read_volume

STACKS = np.random.default_rng(0).integers(0, 65536, (2, 4, 5, 6, 7)).astype("u2")  # t, c, z, y, x
PIXEL = {"pixelResolution": {"unit": "um", "dimensions": [0.25, 0.5, 2]}}


def write_n5(path, pixels, **attributes):
    shape = list(pixels.shape[::-1])
    metadata = {"dimensions": shape, "blockSize": shape, "dataType": "uint16", **attributes}
    metadata["compression"] = {"type": "raw"}
    place = {"driver": "n5", "kvstore": {"driver": "file", "path": str(path)}, "metadata": metadata}
    tensorstore.open(place, create=True).result().write(pixels.T).result()


def describe(group, **attributes):
    (group / "attributes.json").write_text(json.dumps(attributes))


def write_bigdataviewer(path):
    """Two times of four setups, each with a second level."""
    for time, setup, level in np.ndindex(2, 4, 2):
        pixels = np.ascontiguousarray(STACKS[time, setup, :, :: level + 1, :: level + 1])
        if path.suffix == ".n5":
            write_n5(path / f"setup{setup}/timepoint{time}/s{level}", pixels)
            describe(path / f"setup{setup}", dataType="uint16")
        else:
            with h5py.File(path, "a") as file:
                file[f"t{time:05}/s{setup:02}/{level}/cells"] = pixels.view("i2")
                file.require_dataset(f"s{setup:02}/resolutions", (2, 3), float)


@pytest.mark.parametrize("name", ["a.h5", "a.n5"])
def test_bigdataviewer(tmp_path, name):
    write_bigdataviewer(tmp_path / name)
    alone = read_volume(tmp_path / name, scene=3, time=1)
    assert (alone.scenes, alone.times, alone.voxel_size) == (4, 2, None)
    np.testing.assert_array_equal(alone.data, STACKS[1, 3:])

    setups = "".join(
        f"<ViewSetup><id>{n}</id><size>7 6 5</size>"
        "<voxelSize><unit>micron</unit><size>0.25 0.5 2</size></voxelSize>"
        f"<attributes><channel>{n // 2}</channel><tile>{n % 2}</tile></attributes></ViewSetup>"
        for n in range(4)
    )
    (tmp_path / "a.xml").write_text(f"<SpimData><ViewSetups>{setups}</ViewSetups></SpimData>")
    tile = read_volume(tmp_path / name, scene=1, time=1)
    assert (tile.scenes, tile.voxel_size) == (2, (2, 0.5, 0.25))
    np.testing.assert_array_equal(tile.data, STACKS[1, 1::2])
    np.testing.assert_array_equal(tile.data[1, 1:3, 2:, :4], STACKS[1, 3, 1:3, 2:, :4])
    (tmp_path / "a.xml").write_text("<SpimData>")
    with pytest.raises(InputError, match=r"a\.xml: is damaged"):
        read_volume(tmp_path / name)


def test_bigdataviewer_may_state_that_it_is_signed(tmp_path):
    write_bigdataviewer(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["s00"].attrs["dataType"] = "int16"
    np.testing.assert_array_equal(read_volume(tmp_path / "a.h5").data, STACKS[0, :1].view("i2"))


@pytest.mark.parametrize("counts", [(1, 4, 5), (1, 4, 1), (1, 1, 5), (2, 1, 5), (2, 4, 2)])
def test_fijis_n5(tmp_path, counts):
    times, channels, planes = counts
    pixels = STACKS[:times, :channels, :planes]
    sizes = {"pixelWidth": 0.25, "pixelHeight": 0.5, "pixelDepth": 2, "pixelUnit": "micron"}
    axes = {"numChannels": channels, "numSlices": planes, "numFrames": times}
    write_n5(tmp_path / "a.n5/image", pixels.swapaxes(1, 2).squeeze(), **sizes, **axes)
    volume = read_volume(tmp_path / "a.n5", time=times - 1)
    np.testing.assert_array_equal(volume.data, pixels[-1])
    assert volume.voxel_size == (2, 0.5, 0.25)


def test_n5_viewers_groups_are_channels(tmp_path):
    for channel in range(4):
        write_n5(tmp_path / f"a.n5/c{channel}/s0", STACKS[0, channel])
    describe(tmp_path / "a.n5", **PIXEL)
    volume = read_volume(tmp_path / "a.n5")
    np.testing.assert_array_equal(volume.data, STACKS[0])
    assert volume.voxel_size == (2, 0.5, 0.25)


@pytest.mark.parametrize(
    ("group", "level", "size"),
    [
        (PIXEL, {"downsamplingFactors": [4, 4, 2]}, (4, 2, 1)),
        ({}, {**PIXEL, "downsamplingFactors": [4, 4, 2]}, (4, 2, 1)),
        ({**PIXEL, "scales": [[1, 1, 1], [4, 4, 2]]}, {}, (4, 2, 1)),
        (
            {"resolution": [250, 500, 2000], "units": ["nm"] * 3},
            {"downsamplingFactors": [4, 4, 2]},
            (4, 2, 1),
        ),
        (
            PIXEL,
            {"transform": {"axes": [*"zyx"], "scale": [4, 2, 1], "units": ["um"] * 3}},
            (4, 2, 1),
        ),
        (PIXEL, {}, None),
    ],
)
def test_an_n5_level_has_its_own_voxel_size(tmp_path, group, level, size):
    write_n5(tmp_path / "a.n5/c0/s1", STACKS[0, 0], **level)
    describe(tmp_path / "a.n5/c0", **group)
    assert read_volume(tmp_path / "a.n5/c0/s1").voxel_size == size


@pytest.mark.parametrize("start", ["state.configPath=''\r", ""])
@pytest.mark.parametrize(("frames", "channels"), [(1, 2), (2, 3), (2, 1)])
def test_scanimage_3(tmp_path, start, frames, channels):
    """Its pages go by plane, then by frame, then by channel."""
    pixels = STACKS[:frames, :channels]
    values = {"numberOfChannelsSave": channels, "numberOfZSlices": 5, "zStepSize": -1.5}
    values["numberOfFrames"] = frames
    header = start + "".join(f"state.acq.{name}={value}\r" for name, value in values.items())
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in np.moveaxis(pixels, 2, 0).reshape(-1, 6, 7):
            file.write(page, description=header, metadata=None, contiguous=False)
    volume = read_volume(tmp_path / "a.tif", time=frames - 1)
    np.testing.assert_array_equal(volume.data, pixels[-1])
    assert volume.voxel_size == (1.5, None, None)

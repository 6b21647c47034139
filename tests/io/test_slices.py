"""Which planes make a stack."""

import os
import uuid

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpurecon
from gpurecon import InputError, read_volume
from gpurecon.structures.volume import LostInputError

STACK = np.random.default_rng(0).integers(1, 4000, (2, 6, 16, 24)).astype("u2")


def write(folder, pattern, channels=(0, 1), planes=range(6)):
    for c in channels:
        for z in planes:
            name = pattern.format(c=c, z=z, n=2 * z + c, um=1.5 * z, dye=("DAPI", "GFP")[c])
            tifffile.imwrite(folder / name, STACK[c, z])


@pytest.mark.parametrize(
    "pattern",
    [
        "Series001_z{z:02d}_ch{c:02d}.tif",
        "C{c}-brain{z:04d}.tif",
        "img_channel00{c}_position000_time000000000_z00{z}.tif",
        "{n}_w{c}_z{um}.tif",
        "{dye}_{z}.tif",
    ],
)
def test_channels_are_told_by_their_names(tmp_path, pattern):
    write(tmp_path, pattern)
    np.testing.assert_array_equal(read_volume(tmp_path).data, STACK)


@pytest.mark.parametrize(
    ("pattern", "option"), [("Pos{c}_z{z}.tif", "scene"), ("a_t{c}_z{z}.tif", "time")]
)
def test_positions_and_times_are_not_stacked(tmp_path, caplog, pattern, option):
    write(tmp_path, pattern)
    np.testing.assert_array_equal(read_volume(tmp_path).data, STACK[:1])
    assert f"has 2 {option}s" in caplog.text
    np.testing.assert_array_equal(read_volume(tmp_path, **{option: 1}).data, STACK[1:])


def test_a_gap_keeps_its_room_and_is_named(tmp_path, caplog):
    write(tmp_path, "z{z}0.tif", [0], [0, 1, 2, 5])
    np.testing.assert_array_equal(
        read_volume(tmp_path).data[0], STACK[0] * np.isin(range(6), [0, 1, 2, 5])[:, None, None]
    )
    assert "2 slices are missing" in caplog.text


def test_strays_are_named_and_our_own_picture_is_passed_over(tmp_path, caplog):
    write(tmp_path, "z{z}.tif", [0])
    tifffile.imwrite(tmp_path / "MAX_z.tif", STACK[0].max(0))
    gpurecon.Forest([[0, 0, 0], [1, 1, 1]], [-1, 0]).save(tmp_path / "traced.swc")
    np.testing.assert_array_equal(read_volume(tmp_path).data, STACK[:1])
    assert caplog.text.strip().endswith("slices: MAX_z.tif")


def test_numbers_that_name_no_axis_are_refused(tmp_path):
    write(tmp_path, "{c}_{z}.tif")
    with pytest.raises(InputError, match="several numbers"):
        read_volume(tmp_path)


def test_channels_that_take_turns_are_noticed_and_can_be_split(tmp_path, caplog):
    smooth = ndimage.gaussian_filter1d(STACK, 2, axis=1)
    pages = smooth.swapaxes(0, 1).reshape(12, 16, 24)
    tifffile.imwrite(tmp_path / "plain.tif", smooth[0], metadata=None)
    read_volume(tmp_path / "plain.tif")
    assert not caplog.text
    tifffile.imwrite(tmp_path / "a.tif", pages, metadata=None)
    read_volume(tmp_path / "a.tif")
    assert 'axes="ZC2YX"' in caplog.text
    np.testing.assert_array_equal(
        read_volume(tmp_path / "a.tif", axes="ZC2YX").data[1:, 2:], smooth[1:, 2:]
    )
    tifffile.imwrite(
        tmp_path / "b.tif", pages, metadata=None, software="SI.hChannels.channelSave = [1;3]"
    )
    np.testing.assert_array_equal(read_volume(tmp_path / "b.tif").data, smooth)


def test_a_slice_that_is_replaced_or_removed_while_it_is_read(tmp_path):
    write(tmp_path, "z{z}.tif", channels=[0])
    os.utime(tmp_path / "z4.tif", (0, 0))
    volume = read_volume(tmp_path)
    tifffile.imwrite(tmp_path / "z4.tif", STACK[1, 4])
    (tmp_path / "z5.tif").unlink()
    np.testing.assert_array_equal(volume.data[0, :4], STACK[0, :4])
    for z, fault in ((4, "was replaced"), (5, "vanished")):
        with pytest.raises(LostInputError, match=f"z{z}.tif: {fault}"):
            volume.data[0, z]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("main", ["0.ome.tif", "set.companion.ome"])
def test_any_file_of_an_ome_set_opens_the_set(tmp_path, main):
    ids = [uuid.UUID(int=z + 1).urn for z in range(7)]
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
    start += 'UUID="{}">{}</OME>'
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">{ids[z]}</UUID></TiffData>'
        for z in range(6)
    )
    whole = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="24" '
        f'SizeY="16" SizeZ="6" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>'
        f"{planes}</Pixels></Image>"
    )
    (tmp_path / "set.companion.ome").write_text(start.format(ids[6], whole))
    for z in range(6):
        body = whole if main == f"{z}.ome.tif" else f'<BinaryOnly MetadataFile="{main}"/>'
        tifffile.imwrite(
            tmp_path / f"{z}.ome.tif",
            STACK[0, z],
            description=start.format(ids[z], body),
            metadata=None,
        )
    np.testing.assert_array_equal(read_volume(tmp_path / "3.ome.tif").data, STACK[:1])
    volume = read_volume(tmp_path / "3.ome.tif")
    before = volume.fingerprint()
    os.utime(tmp_path / "4.ome.tif", (0, 0))
    assert volume.fingerprint() != before
    with pytest.raises(LostInputError, match=r"4\.ome\.tif: was replaced"):
        volume.data[0]
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(InputError, match="1 of its 6 planes are missing"):
        read_volume(tmp_path / "3.ome.tif")


@pytest.mark.parametrize("options", [{}, {"bigtiff": True}, {"imagej": True}, {"metadata": None}])
def test_a_compressed_stack_that_is_cut_anywhere_is_refused(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], compression="zlib", **options)
    whole = (tmp_path / "a.tif").read_bytes()
    for size in range(8, len(whole) - 1, 37):
        (tmp_path / "a.tif").write_bytes(whole[:size])
        with pytest.raises(InputError):
            np.asarray(read_volume(tmp_path / "a.tif").data)

"""Ordinary files of other programs, written here by their own libraries or by hand."""

import gzip
import json
import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import trimesh
import zarr

import gpurecon
from gpurecon import InputError, read_swc, read_volume

STACK = np.random.default_rng(0).integers(1, 4000, (2, 5, 16, 24)).astype("u2")
SIZE = (2, 0.5, 0.25)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_read(path, expected=STACK, size=SIZE):
    volume = read_volume(path)
    np.testing.assert_array_equal(volume.data, expected)
    np.testing.assert_array_equal(volume.data[-1, 1:3, 2:9, 5:], expected[-1, 1:3, 2:9, 5:])
    assert volume.voxel_size == pytest.approx(size)


def test_nrrd(tmp_path):
    import nrrd

    steps = np.vstack([np.full(3, np.nan), np.diag(SIZE[::-1])])
    header = {"space dimension": 3, "space directions": steps, "space units": ["microns"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), STACK.transpose(0, 3, 2, 1), header)
    assert_read(tmp_path / "a.nrrd")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(tmp_path, name):
    import nibabel

    image = nibabel.Nifti1Image(STACK[0].T, np.diag([*SIZE[::-1], 1]))
    image.header.set_xyzt_units("micron")
    nibabel.save(image, tmp_path / name)
    assert_read(tmp_path / name, STACK[:1])


def test_hdf5_as_ilastik_and_fiji_write_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("t0/data", data=np.moveaxis(STACK, 0, -1))
        array.attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "zyxc"]})
        array.attrs["element_size_um"], file["a thumbnail"] = SIZE, STACK[0, 0]
    assert_read(tmp_path / "a.h5")


def test_n5_gives_the_full_resolution(tmp_path):
    for level, array in enumerate([STACK[0], STACK[0, ::2, ::2, ::2]]):
        (folder := tmp_path / f"a.n5/c0/s{level}/0/0").mkdir(parents=True)
        sides = list(array.shape[::-1])
        described = {
            "dimensions": sides,
            "blockSize": sides,
            "dataType": "uint16",
            "compression": {"type": "gzip"},
        }
        (folder.parents[1] / "attributes.json").write_text(json.dumps(described))
        (folder / "0").write_bytes(
            struct.pack(">HH3I", 0, 3, *sides) + gzip.compress(array.astype(">u2").tobytes())
        )
    pixel = {"pixelResolution": {"unit": "um", "dimensions": SIZE[::-1]}}
    (tmp_path / "a.n5/c0/attributes.json").write_text(json.dumps(pixel))
    assert_read(tmp_path / "a.n5", STACK[:1])


def test_jpeg(tmp_path):
    ramp = np.add.outer(np.arange(64), np.arange(96)).astype("u1")
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(ramp, 95))
    np.testing.assert_allclose(read_volume(tmp_path / "a.jpg").data[0, 0].astype(int), ramp, atol=2)


def test_imaris_with_lz4(tmp_path):
    import hdf5plugin

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for channel, array in enumerate(STACK):
            name = f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {channel}/Data"
            file.create_dataset(name, data=array, **hdf5plugin.LZ4())
        sides = {
            "X": 24,
            "Y": 16,
            "Z": 5,
            "ExtMin0": 100,
            "ExtMax0": 106,
            "ExtMax1": 8,
            "ExtMax2": 10,
        }
        file.create_group("DataSetInfo/Image").attrs.update({k: str(v) for k, v in sides.items()})
    assert_read(tmp_path / "a.ims")
    assert read_volume(tmp_path / "a.ims").stage_corner == (0, 0, 100)


def packed_zstd(plane):
    split = plane.view("u1").reshape(-1, 2).T.tobytes()
    return bytes([3, 1, 1]) + imagecodecs.zstd_encode(split)


@pytest.mark.parametrize(
    ("compression", "pack"),
    [
        (2, lambda plane: imagecodecs.lzw_encode(plane.tobytes())),
        (5, lambda plane: imagecodecs.zstd_encode(plane.tobytes())),
        (6, lambda plane: bytes([1]) + imagecodecs.zstd_encode(plane.tobytes())),
        (6, packed_zstd),
    ],
)
def test_compressed_czi(tmp_path, compression, pack):
    def segment(name, body):
        body += bytes(-len(body) % 32)
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    blocks = entries = b""
    for z, pixels in enumerate(map(pack, STACK[0])):
        entry = struct.pack("<2siqii6xi", b"DV", 1, 544 + len(blocks), 0, compression, 3)
        for axis, start, size in ((b"X", 0, 24), (b"Y", 0, 16), (b"Z", z, 1)):
            entry += struct.pack("<4siifi", axis, start, size, 0, size)
        head = (struct.pack("<iiq", 0, 0, len(pixels)) + entry).ljust(256, b"\0")
        blocks, entries = blocks + segment(b"ZISRAWSUBBLOCK", head + pixels), entries + entry
    head = struct.pack("<ii8x32xiqqiq", 1, 0, 0, 544 + len(blocks), 0, 0, 0).ljust(512, b"\0")
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", 5) + entries)
    (tmp_path / "a.czi").write_bytes(segment(b"ZISRAWFILE", head) + blocks + directory)
    assert_read(tmp_path / "a.czi", STACK[:1], None)


def test_a_converted_store_opens_without_warnings(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    root.require_group("0").create_array("0", shape=STACK.shape, dtype="u2")[:] = STACK
    root.require_group("OME")
    (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    assert_read(tmp_path / "a.zarr", size=None)


@pytest.mark.parametrize(
    ("metadata", "density", "per", "size", "is_said"),
    [
        ({"unit": "um", "spacing": 2}, 40_000, "CENTIMETER", (2, 0.25, 0.25), False),
        ({"unit": "micron"}, 4, "NONE", (1, 0.25, 0.25), False),
        ({"unit": "nm"}, 1 / 250, "NONE", (None, 0.25, 0.25), False),
        ({"unit": "cm"}, 72 / 2.54, "NONE", None, True),
        ({"unit": "mm", "spacing": 1}, 300 / 25.4, "NONE", None, True),
        ({"unit": "mm", "spacing": 1}, 4000, "NONE", (None, 0.25, 0.25), True),
    ],
    ids=[
        "as Micro-Manager",
        "a step of 1 omitted",
        "none in nm",
        "72 dpi",
        "300 dpi",
        "1 mm steps",
    ],
)
def test_only_credible_voxel_sizes_are_taken(
    tmp_path, caplog, metadata, density, per, size, is_said
):
    text = tifffile.imagej_description(STACK[0].shape, axes="ZYX", **metadata)
    options = {"resolution": (density, density), "resolutionunit": per, "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], description=text, **options)
    assert read_volume(tmp_path / "a.tif").voxel_size == pytest.approx(size)
    assert ("no microscope has" in caplog.text) == is_said


@pytest.mark.parametrize(("name", "dtype"), [("a.zarr", "u2"), ("a.tif", "u2"), ("a.tif", "u4")])
def test_an_origin_is_written_and_read(tmp_path, name, dtype):
    gpurecon.write_volume(
        tmp_path / name, gpurecon.Volume(STACK.astype(dtype), SIZE, origin=(1, -2e3, 3.5))
    )
    assert read_volume(tmp_path / name).origin == (1, -2000, 3.5)


def test_a_translated_image_gives_translated_results(block, tmp_path):
    volume, origin = gpurecon.Volume(block[0][:24], SIZE), (100, 2000, 3000)
    plain = gpurecon.trace(volume, field="ridge")
    gpurecon.trace(gpurecon.Volume(volume.data, SIZE, origin=origin), field="ridge").write_swc(
        tmp_path / "a.swc"
    )
    moved = read_swc(tmp_path / "a.swc")
    np.testing.assert_allclose(moved.points.mean(0), plain.points.mean(0) + origin, atol=1e-3)
    np.testing.assert_allclose(
        moved.in_units("voxel").points.mean(0), plain.in_units("voxel").points.mean(0), atol=1e-3
    )


@pytest.mark.parametrize("radius", ["-1", "NA", "nan", "0"])
def test_swc_with_an_offset_and_unknown_radii(tmp_path, radius):
    rows = f"# OFFSET 70 40.5 20\n1 0 0 0 0 {radius} -1\n2 0 10 0 0 {radius} 1\n"
    (tmp_path / "a.swc").write_text(rows)
    read_swc(tmp_path / "a.swc").write_swc(tmp_path / "b.swc")
    assert read_swc(tmp_path / "b.swc").points.tolist() == [[20, 40.5, 70], [20, 40.5, 80]]
    summary = gpurecon.measure(tmp_path / "b.swc").summary.iloc[0]
    assert (summary["cable_length"], np.isnan([summary["surface"], summary["volume"]]).all()) == (
        10,
        True,
    )


def test_neurolucida(tmp_path):
    soma = '("CellBody" (CellBody) (3 0 0 0) (0 3 0 0) (-3 0 0 0) (0 -3 0 0))'
    (tmp_path / "a.asc").write_text(
        f"; a note\n{soma}\n( (Axon) (0 5 0 2) (0 15 0 2) ( (3 19 0 1) | (-3 19 0 1) ))\n"
    )
    forest = read_swc(tmp_path / "a.asc")
    assert (forest.parent.tolist(), forest.types.tolist()) == ([-1, 0, 1, 2, 2], [1, 2, 2, 2, 2])
    assert (forest.radii.tolist(), forest.cable_length, forest.units) == (
        [3, 1, 1, 0.5, 0.5],
        25,
        "um",
    )
    (tmp_path / "a.asc").write_text("( (Axon) (0 5")
    with pytest.raises(InputError, match="Neurolucida"):
        read_swc(tmp_path / "a.asc")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_snt(tmp_path, pack):
    def points(*places):
        return "".join(f'<point xd="{x}" yd="{y}" zd="1" r="0.5"/>' for x, y in places)

    text = (
        '<tracings><samplespacing x="1" y="1" z="1" units="micrometers"/>'
        f'<path id="0" swctype="3" fitted="2" usefitted="true">{points((0, 9), (20, 9))}</path>'
        f'<path id="1" startson="0" startsx="10" startsy="0" startsz="1">'
        f"{points((10, 1), (10, 7))}</path>"
        f'<path id="2" fittedversionof="0">{points((0, 0), (10, 0), (20, 0))}</path></tracings>'
    )
    (tmp_path / "a.traces").write_bytes(pack(text.encode()))
    forest = read_swc(tmp_path / "a.traces")
    assert (forest.parent.tolist(), forest.cable_length, forest.units) == (
        [-1, 0, 1, 1, 3],
        27,
        "um",
    )


@pytest.mark.parametrize("kind", ["off", "obj", "ply"])
def test_meshes_with_comments(tmp_path, kind):
    text = trimesh.creation.box((1, 2, 3)).export(
        file_type=kind, **({"encoding": "ascii"} if kind == "ply" else {})
    )
    first, *rest = (text if isinstance(text, str) else text.decode()).splitlines()
    lines = (
        [first, "comment 1 µm, end_header", *rest]
        if kind == "ply"
        else ["# OFF, 8 µm", first, *(f"{r} # 1" for r in rest)]
    )
    (tmp_path / f"a.{kind}").write_text("\n".join(lines), encoding="utf-8")
    assert gpurecon.read_mesh(tmp_path / f"a.{kind}").volume == pytest.approx(6)


@pytest.mark.parametrize("row", [0, 5, 12, 17])
def test_mending_a_face_keeps_a_cavity(tmp_path, row):
    outer, inner = trimesh.creation.box((2, 2, 2)), trimesh.creation.box((1, 1, 1))
    faces = np.vstack([outer.faces, 8 + inner.faces[:, ::-1]])
    faces[row] = faces[row, ::-1].copy()
    gpurecon.write_mesh(
        tmp_path / "a.ply", gpurecon.Mesh(np.vstack([outer.vertices, inner.vertices]), faces)
    )
    assert gpurecon.read_mesh(tmp_path / "a.ply").volume == pytest.approx(7)

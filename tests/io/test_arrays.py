"""Arrays and tracings from other libraries."""

import dask.array
import nibabel
import numpy as np
import pandas as pd
import pytest
import torch
import xarray

import gpurecon
from gpurecon import Forest, InputError
from gpurecon.io.images import open_volume

STACK = np.arange(4 * 5 * 6, dtype=np.float32).reshape(4, 5, 6)
SIZE, ORIGIN = (2.0, 0.25, 0.5), (10.0, 20.0, -30.0)
AFFINE = np.array([[2, 0, 0, 10], [0, 0.25, 0, 20], [0, 0, 0.5, -30], [0, 0, 0, 1]])
TREES = Forest(
    [[0, 0, 0], [1, 2, 3], [1, 5, 7], [1, 2, 5], [9, 9, 9], [9, 9, 12]],
    [-1, 0, 1, 1, -1, 4],
    radii=[4, 1, 0.5, 0.5, 3, 1],
    types=[1, 3, 3, 3, 2, 2],
    units="um",
)


def meta_tensor(values, affine=AFFINE):
    from monai.data import MetaTensor

    return MetaTensor(torch.tensor(values), affine=torch.tensor(affine))


def labelled(values=STACK, per_um=1, **attributes):
    axes = zip("zyx", ORIGIN, SIZE, values.shape, strict=True)
    coordinates = [(a, per_um * (o + s * np.arange(n)), attributes) for a, o, s, n in axes]
    return xarray.DataArray(values, coordinates)


def assert_is_the_stack(image, size=SIZE, origin=ORIGIN):
    volume = open_volume(image)
    np.testing.assert_array_equal(np.asarray(volume.data), STACK[None])
    assert volume.voxel_size == (size and pytest.approx(size))
    assert volume.origin == (origin and pytest.approx(origin))


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, dask.array.from_array])
def test_a_batch_of_one_is_its_image(convert):
    assert_is_the_stack(convert(STACK[None, None]), None, None)


def test_an_xarray_brings_its_axes_spacing_and_origin():
    assert_is_the_stack(labelled())
    assert_is_the_stack(labelled(per_um=1000, units="nm").transpose("x", "z", "y"))
    assert_is_the_stack(labelled().expand_dims(["t", "c"]).rename(z="Z").chunk())
    assert_is_the_stack(xarray.DataArray(STACK), None, None)
    counted = xarray.DataArray(
        STACK, [(a, range(n)) for a, n in zip("zyx", (4, 5, 6), strict=True)]
    )
    assert_is_the_stack(counted, None, None)
    assert open_volume(labelled(), (1, 1, 1)).voxel_size == (1, 1, 1)
    planes = open_volume(labelled().rename(z="c").assign_coords(c=list("abcd")))
    assert (planes.data.shape, planes.channel_names) == ((4, 1, 5, 6), tuple("abcd"))


def test_coordinates_that_give_no_spacing_are_reported(caplog):
    assert open_volume(labelled().assign_coords(z=[0, 1, 2, 5.0])).voxel_size == (None, 0.25, 0.5)
    assert "'z' is not evenly spaced" in caplog.text
    assert open_volume(labelled().isel(y=slice(None, None, -1))).origin == (10, -21, -30)
    assert "'y' falls" in caplog.text


def test_a_meta_tensor_brings_its_spacing_and_origin(caplog):
    from monai.data import list_data_collate
    from monai.transforms import Flip, SpatialCrop

    assert_is_the_stack(meta_tensor(STACK))
    assert_is_the_stack(list_data_collate([meta_tensor(STACK[None])]))
    assert_is_the_stack(meta_tensor(STACK, np.eye(4)), None, None)
    crop = SpatialCrop(roi_start=(1, 2, 3), roi_end=(4, 5, 6))
    assert open_volume(crop(meta_tensor(STACK[None]))).origin == (12, 20.5, -28.5)
    assert open_volume(crop(meta_tensor(STACK[None], np.eye(4)))).voxel_size is None
    assert not caplog.text
    assert open_volume(Flip(0)(meta_tensor(STACK[None]))).origin == (-16, 20, -30)
    assert "turns or mirrors" in caplog.text


def test_a_file_that_monai_loaded_is_as_we_read_it(tmp_path):
    from monai.transforms import LoadImage

    affine = np.diag([0.0005, 0.00025, 0.002, 1])
    affine[:3, 3] = -0.03, 0.02, 0.01
    image = nibabel.Nifti1Image(STACK.T, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "a.nii")
    assert_is_the_stack(LoadImage(ensure_channel_first=True)(tmp_path / "a.nii"))
    assert_is_the_stack(tmp_path / "a.nii", origin=None)


def test_a_tracing_lies_where_its_array_says(accelerator, tmp_path):
    image = np.zeros((16, 16, 40), np.float32)
    image[7:10, 7:10] = 200
    batch = meta_tensor(image[None, None])
    on_device = gpurecon.Volume(batch.as_tensor().to(accelerator), SIZE, origin=ORIGIN)
    for given in (batch, labelled(image).T, on_device):
        forest = gpurecon.trace(given, field="ridge", scale=1)
        assert forest.units == "um"
        np.testing.assert_allclose(np.median(forest.points, 0)[:2], (26, 22), atol=0.2)
    gpurecon.write_volume(tmp_path / "a.tif", labelled())
    assert_is_the_stack(tmp_path / "a.tif")
    gpurecon.write_volume(tmp_path / "b.tif", torch.tensor(STACK).to(accelerator))
    assert_is_the_stack(tmp_path / "b.tif", None, None)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (None, "not a NoneType"),
        ({"image": STACK}, "not a dict; give the image in it"),
        (["a.tif", "b.tif"], "not a list"),
        ([STACK, STACK[0]], "not a list"),
        (TREES, "not a Forest"),
        (pd.DataFrame(STACK[0]), "not a DataFrame"),
        (labelled().to_dataset(name="a"), "not a Dataset"),
        (labelled().expand_dims(t=3), "3 along 't'"),
        (torch.zeros(2, 1, 4, 5, 6), "a batch of 2"),
        (torch.zeros(4, 5, 6, dtype=torch.complex64), "real numbers"),
        (torch.zeros(4, 5, 6).to_sparse(), "sparse"),
    ],
)
def test_what_is_no_image_is_named(image, message):
    with pytest.raises(InputError, match=message):
        gpurecon.trace(image)


def test_other_wrong_types_are_named():
    with pytest.raises(InputError, match="voxel size must be Z Y X"):
        gpurecon.trace(STACK, voxel_size=0.5)
    with pytest.raises(InputError, match="parent must be an array"):
        Forest(TREES.points, None)
    with pytest.raises(InputError, match="not a str"):
        Forest.from_dataframe("a.csv")
    with pytest.raises(InputError, match="not a Forest"):
        Forest.from_navis(TREES)


def assert_is_the_forest(forest):
    assert forest.units == "um"
    for name in ("points", "parent", "radii", "types"):
        np.testing.assert_allclose(getattr(forest, name), getattr(TREES, name))


def test_a_data_frame_holds_what_the_swc_file_does(tmp_path):
    TREES.write_swc(tmp_path / "a.swc")
    rows, table = np.loadtxt(tmp_path / "a.swc"), TREES.to_dataframe()
    np.testing.assert_array_equal(table.drop(columns="tree"), rows)
    assert table["tree"].tolist() == [1, 1, 1, 1, 2, 2]
    assert_is_the_forest(Forest.from_dataframe(table))
    foreign = pd.DataFrame(rows, columns=["PointNo", "Label", "X", "Y", "Z", "R", "Parent"])
    assert_is_the_forest(Forest.from_dataframe(foreign.replace({"Parent": -1}, np.nan), units="um"))
    assert Forest.from_dataframe(table[::-1]).parent.tolist() == [1, -1, 4, 4, 5, -1]
    assert not len(Forest.from_dataframe(Forest.empty().to_dataframe()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"node_id": [1, 2, 3, 3, 5, 6]}, "node_id 3 is used twice"),
        ({"parent_id": [-1, 1, 2, 8, -1, 5]}, "parent 8 is not among"),
        ({"parent_id": [-1, 3, 2, 2, -1, 5]}, "node 2 leads to no root"),
        ({"x": [0, 1, "far", 3, 4, 5]}, "row 2"),
    ],
)
def test_a_broken_table_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        Forest.from_dataframe(TREES.to_dataframe().assign(**change))


def test_navis_measures_the_same_trees():
    neurons = TREES.to_navis()
    np.testing.assert_allclose(neurons.cable_length, [np.sqrt(14) + 7, 3], rtol=1e-6)
    assert [(neuron.soma, neuron.n_branches) for neuron in neurons] == [(1, 1), (None, 0)]
    assert neurons[0].nodes.loc[1, ["x", "y", "z"]].tolist() == [3, 2, 1]
    assert_is_the_forest(Forest.from_navis(neurons))
    assert_is_the_forest(Forest.from_navis(neurons.convert_units("nm")))
    assert not len(Forest.from_navis(Forest.empty().to_navis()))


def test_what_is_no_forest_is_named():
    table = TREES.to_dataframe()
    with pytest.raises(InputError, match="not a str; make one with read_swc"):
        gpurecon.compare("gold.swc", TREES)
    with pytest.raises(InputError, match="not a DataFrame"):
        gpurecon.render_field(table, (4, 4, 4))
    with pytest.raises(InputError, match="not a DataFrame"):
        gpurecon.measure([table])

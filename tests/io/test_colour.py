"""Indexed colour, and one channel that was saved as RGB."""

import numpy as np
import pytest
import tifffile
from matplotlib import colormaps
from PIL import Image

from gpurecon import InputError, read_volume, trace_culture

RNG = np.random.default_rng(0)
GREY = RNG.poisson(np.add.outer(np.arange(40), 10 + 2 * np.arange(60))).astype("u1")
RAMP = np.arange(256)[:, None]


def read_indexed(path, indices, table):
    if path.suffix == ".tif":
        colormap = (table.T * 257).astype("u2")
        tifffile.imwrite(path, indices.astype("u1"), photometric="palette", colormap=colormap)
    else:
        image = Image.fromarray(indices.astype("u1"))
        image.putpalette(table.astype("u1").tobytes())
        image.save(path)
    return np.asarray(read_volume(path).data)[:, 0]


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("hue", [(1, 1, 1), (0, 1, 0)])
def test_shades_in_no_order_give_the_brightness(tmp_path, name, hue):
    shades = np.random.default_rng(1).permutation(256)
    pixels = read_indexed(tmp_path / name, np.argsort(shades)[GREY], shades[:, None] * hue)
    np.testing.assert_array_equal(pixels, [GREY])


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("count", [64, 256])
def test_a_picture_reduced_to_indexed_colour_gives_its_colours(tmp_path, name, count):
    image = Image.fromarray(np.dstack([GREY, GREY[::-1, ::-1], GREY[::-1]])).quantize(count)
    image.save(tmp_path / name)
    volume, colours = read_volume(tmp_path / name), np.asarray(image.convert("RGB"))
    np.testing.assert_array_equal(volume.data[:, 0], np.moveaxis(colours, 2, 0))
    np.testing.assert_array_equal(volume.data[1, 0, 3:9, 5:], colours[3:9, 5:, 1])


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize(
    "table",
    [RAMP * (0, 1, 0), 255 - RAMP * (1, 1, 1), colormaps["jet"](RAMP[:, 0], bytes=True)[:, :3]],
    ids=["green", "inverting", "jet"],
)
def test_a_lookup_table_leaves_the_intensities(tmp_path, name, table):
    np.testing.assert_array_equal(read_indexed(tmp_path / name, GREY, table.astype(int)), [GREY])


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_labels_keep_their_numbers(tmp_path, name):
    labels = np.kron(np.arange(24).reshape(4, 6), np.ones((9, 9), int))
    table = np.random.default_rng(1).integers(0, 256, (256, 3))
    np.testing.assert_array_equal(read_indexed(tmp_path / name, labels, table), [labels])


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg"])
@pytest.mark.parametrize("hue", [(1, 1, 1), (1, 0, 0), (1, 0, 1), (0, 1, 0), (0, 1, 1), (0, 0, 1)])
def test_one_channel_saved_as_rgb_needs_no_choice(tmp_path, name, hue):
    options = {"quality": 98, "subsampling": 0} if name == "a.jpg" else {}
    Image.fromarray(GREY[..., None] * np.uint8(hue)).save(tmp_path / name, **options)
    volume = read_volume(tmp_path / name)
    error = np.asarray(volume.channel())[0] - GREY.astype(int)
    assert abs(error).mean() <= (2 if options else 0)
    assert volume.channel(2).shape == (1, 40, 60)


def test_a_picture_of_two_colours_asks_for_its_channel(tmp_path):
    Image.fromarray(np.dstack([GREY[::-1] // 4, GREY, 0 * GREY])).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="has 3 channels"):
        read_volume(tmp_path / "a.png").channel()


def test_a_green_culture_is_traced_as_a_grey_one(tmp_path):
    y, x = np.indices((96, 128))
    cell = np.maximum(np.hypot(y - 48, x - 30) < 12, (abs(y - 48) < 2) * (abs(x - 70) < 40) * 0.7)
    grey = np.random.default_rng(0).poisson(15 + 150 * cell).astype("u1")
    Image.fromarray(grey[..., None] * np.uint8([0, 1, 0])).save(tmp_path / "a.png")
    green, expected = trace_culture(tmp_path / "a.png"), trace_culture(grey)
    assert green.forest.cable_length == expected.forest.cable_length > 50

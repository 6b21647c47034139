"""Every method copes with dark images, hot pixels and padding."""

import numpy as np
import pytest
from scipy import ndimage

import gpurecon
from gpurecon import scenes
from gpurecon.imaging.preparation import Preparation


def tubes():
    z, y, _ = np.indices((16, 56, 80))
    glow = sum(
        np.exp(-((z - a) ** 2 + (y - b) ** 2) / 3.4) for a, b in ((6, 12), (10, 28), (8, 44))
    )
    return (100 + np.random.default_rng(0).poisson(20 + 150 * glow)).astype("u2")


def traced(image, **options):
    forest = gpurecon.trace(image, **options)
    return len(forest.roots), forest.cable_length


def segmented(image):
    table = gpurecon.segment(image, cores=True).table
    return len(table), table["volume"].sum()


def counted(image):
    found = gpurecon.count_nuclei(image)
    return len(found.table), found.densities()["density"][0]


def spiny(image):
    dendrite = gpurecon.spines.extract_spines(image, voxel_size=(0.2, 0.1, 0.1))
    return len(dendrite.spines), dendrite.length


def cultured(image):
    table = gpurecon.trace_culture(image).table
    return len(table), table["cable_length"].sum()


METHODS = {
    "trace": (tubes, traced),
    "ridge": (tubes, lambda image: traced(image, field="ridge")),
    "segment": (tubes, segmented),
    "nuclei": (lambda: scenes.cortex((32, 96, 96))[0].data[0], counted),
    "spines": (lambda: scenes.dendrite(3)[0].data[0], spiny),
    "cultures": (lambda: scenes.culture((224, 224), neurons=1)[0].data[0], cultured),
}


def with_hot_pixels(image):
    rng, image = np.random.default_rng(1), image.copy()
    image.flat[rng.integers(image.size, size=8)] = image[:, 5, 7] = 60_000
    return image


FAULTS = {
    "dark": lambda image: image.max() + 50 - image,
    "hot": with_hot_pixels,
    "zeros": lambda image: np.pad(image, ((0, 0), (20, 36), (0, 40))),
    "white": lambda image: np.pad(image, ((0, 0), (20, 36), (0, 40)), constant_values=65_535),
}


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_that_of_the_clean_image(method, caplog):
    make, measure = METHODS[method]
    count, amount = measure(image := make())
    assert "dark on bright" not in caplog.text
    for name, spoil in FAULTS.items():
        assert measure(spoil(image)) == (count, pytest.approx(amount, rel=0.06)), name
    assert caplog.text.count("dark on bright") == 1


def test_polarity_can_be_overridden(caplog):
    assert traced(300 - tubes().astype(int), polarity="dark", field="ridge")[0] == 3
    assert Preparation.of(-tubes().astype(int), "bright", "").polarity == "bright"
    assert not caplog.text
    with pytest.raises(gpurecon.SettingsError, match="`polarity`"):
        gpurecon.segment(tubes(), polarity="white")


@pytest.mark.parametrize("value", [0, 120, 4095])
@pytest.mark.parametrize("widths", [1, 13, 64, ((9, 0), (0, 0), (0, 0))])
def test_padding_of_any_value_and_width_is_marked(value, widths):
    padded = np.pad(tubes(), widths, constant_values=value)
    is_missing = np.isnan(Preparation.of(padded, "auto", "")(padded))
    assert (
        is_missing != np.pad(tubes() == 0, widths, constant_values=True)
    ).sum() < 0.01 * tubes().size


@pytest.mark.parametrize("width", [0, 20])
def test_a_saturated_soma_is_no_padding(rng, width):
    z, y, x = np.indices((8, 70, 300))
    soma = rng.poisson(100 + 8000 * np.exp(-((y - 35) ** 2 + (x - 150) ** 2 + z**2) / 400))
    image = np.pad(soma.clip(0, 4095), ((0, 0), (0, width), (0, 0)), constant_values=4095)
    preparation = Preparation.of(image, "auto", "")
    assert preparation.padding == (4095 if width else None)
    assert np.isnan(preparation(image)).sum() == image.size - soma.size  # it lies across two slabs


def test_the_corners_of_a_rotated_stack_are_padding(rng):
    turned = ndimage.rotate(rng.poisson(100, (4, 200, 200)), 30, (1, 2), order=0, cval=7)
    assert Preparation.of(turned, "auto", "").padding == 7


def test_rows_of_zeros_from_a_dim_detector_are_no_padding(rng):
    image = rng.normal(4, 4, (6, 90, 90)).clip(0).astype(np.uint8)
    image[2, 40, 30:45] = image[:, :, 70:] = 0
    preparation = Preparation.of(image, "auto", "")
    is_missing = np.isnan(preparation(image))
    assert is_missing[:, :, 70:].all()
    assert not is_missing[:, 1:-1, 1:69].any()
    assert preparation.ignoring_faint_padding()(image).dtype == np.uint8


def test_a_background_that_was_cut_away_is_no_padding():
    nuclei = scenes.cortex((32, 96, 96))
    for image in (np.where(tubes() > 150, tubes(), 0), nuclei[0].data[0] * (nuclei[1] > 0)):
        assert Preparation.of(image, "auto", "").padding is None


def test_a_clean_image_is_not_copied_and_a_spoilt_one_is_left_as_it_was():
    clean, spoilt = tubes(), with_hot_pixels(tubes())
    assert Preparation.of(clean, "auto", "")(clean) is clean
    assert Preparation.of(spoilt, "auto", "")(spoilt).max() == clean.max() < spoilt.max()


def test_of_the_public_images_only_the_brightfield_one_is_dark(data):
    paths = [*data.glob("whole-neurons/*.tif"), *data.glob("tissue-nuclei/[hp]*[yd].tif")]
    images = {path.stem: gpurecon.read_volume(path).data[0] for path in paths}
    dark = [
        name
        for name, image in images.items()
        if Preparation.of(image, "auto", "").polarity == "dark"
    ]
    assert dark == ["brightfield"]

"""What lies elsewhere in an image, or was drawn onto it, leaves a neuron's result as it was."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import gpurecon
from gpurecon.imaging.flicker import plane_gain_corrected
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.preparation import Preparation

TUBE_CABLE = 3 * 80
DISH_CABLE = 3 * (80 - 14)


def tube_light(shape=(16, 56, 80)):
    z, y, _ = np.indices(shape)
    return sum(
        np.exp(-((z - a) ** 2 + (y - b) ** 2) / 3.4) for a, b in ((6, 12), (10, 28), (8, 44))
    )


def dish_light():
    """A soma of radius 14 with three neurites that reach 80 pixels from its centre."""
    y, x = np.indices((176, 208))
    parts = [np.hypot(y - 80, x - 84) < 14]
    for degrees in (-20, 125, 230):
        turned = ((x - 84) + 1j * (y - 80)) * np.exp(-1j * np.radians(degrees))
        parts.append(0.7 * np.exp(-(turned.imag**2) / 4.5) * (abs(turned.real - 40) < 40))
    return ndimage.gaussian_filter(np.max(parts, 0), 0.7)


def assert_is_the_dish(image):
    summary = gpurecon.trace_culture(image).summary
    assert (summary["neurons"], summary["neurites"]) == (1, 3)
    assert summary["total_cable_length"] == pytest.approx(DISH_CABLE, rel=0.1)


def test_a_glaring_speck_does_not_set_the_signal(rng):
    image = rng.poisson(20 + 150 * tube_light((16, 80, 80)))
    signal, volume = measure_levels(image).signal, gpurecon.segment(image).table["volume"].sum()
    image[6:10, 70:74, 6:10] = 20_000
    assert measure_levels(image).signal == pytest.approx(signal, rel=0.15)
    assert gpurecon.segment(image).mask[:, :56].sum() > 0.8 * volume


@pytest.mark.parametrize(("gain", "axis"), [(10, 1), (4, 1), (10, 0)])
def test_a_dim_region_keeps_its_axons_beside_one_with_more_gain(rng, gain, axis):
    dim = rng.poisson(100 + 50 * tube_light())
    image = np.concatenate([dim, gain * dim, gain * dim], axis).astype("u2")
    forest = gpurecon.trace(image)
    is_dim = forest.points[:, axis] < dim.shape[axis]
    assert forest.edge_lengths()[is_dim].sum() == pytest.approx(TUBE_CABLE, rel=0.06)
    assert forest.cable_length == pytest.approx(3 * TUBE_CABLE, rel=0.06)  # none along the step


def test_a_box_is_corrected_as_in_the_whole_image_and_from_a_stored_record(rng):
    image = rng.poisson(200, (8, 320, 700)) * np.where(np.arange(700) < 300, 1.0, 6.0)
    image[:, 100:104] *= 1.8
    preparation = Preparation.of(image, "auto", "")
    assert preparation.region_levels
    assert preparation.seams == ((1, 100, 104, pytest.approx(1.8, rel=0.02)),)
    stored = Preparation(**json.loads(json.dumps(asdict(preparation))))
    assert stored == preparation
    whole, box = preparation(image), np.s_[0:8, 90:130, 280:330]
    np.testing.assert_allclose(stored._read(image, box), whole[box], rtol=1e-6)
    assert whole[..., :300].std() == pytest.approx(whole[..., 300:].std(), rel=0.1)
    assert abs(whole[..., :300].mean() - whole[..., 300:].mean()) < 0.3 * whole.std()


@pytest.mark.parametrize("is_dark", [False, True])
def test_the_polarity_is_found_where_the_first_samples_miss_the_neurites(rng, is_dark):
    image = rng.poisson(20, (16, 640, 640))
    image[:, 200:256, 330:390] = rng.poisson(20 + 150 * tube_light((16, 56, 60)))
    found = Preparation.of(300 - image if is_dark else image, "auto", "").polarity
    assert found == ("dark" if is_dark else "bright")


@pytest.mark.parametrize("field_radius", [999, 100], ids=["solid soma", "and dark corners"])
def test_ordinary_brightfield_is_dark(rng, field_radius):
    y, x = np.indices((176, 208))
    lit = ndimage.gaussian_filter(1.0 * (np.hypot(y - 88, x - 104) < field_radius), 1.5)
    image = rng.normal(6 + 210 * np.exp(-1.3 * dish_light()) * lit, 1.5).astype("u1")
    assert Preparation.of(image[None], "auto", "").polarity == "dark"
    glowing = rng.poisson(5 + lit * (90 + 100 * dish_light()))
    assert Preparation.of(glowing[None], "auto", "").polarity == "bright"


def test_a_common_grey_value_is_no_padding(rng):
    image = rng.normal(190, 0.7, (1, 400, 400)).round().astype("u1")
    assert Preparation.of(image, "auto", "").padding is None


@pytest.mark.parametrize("widths", [((0, 0), (5, 5)), ((20, 20), (20, 20))])
def test_saturated_neurites_may_run_into_white_padding(rng, widths):
    image = (2.5 * rng.poisson(20 + 150 * tube_light())).clip(0, 255).astype("u1")
    padded = np.pad(image, ((0, 0), *widths), constant_values=255)
    assert gpurecon.trace(padded).cable_length == pytest.approx(TUBE_CABLE, rel=0.06)


def test_padding_changes_neither_scale_nor_levels(rng):
    image = rng.poisson(100 + 150 * ndimage.zoom(dish_light(), 2, order=1))
    plain, padded = (
        gpurecon.tracing.find_neurites(pixels)._plan.field
        for pixels in (image, np.pad(image, ((21, 90), (0, 77))))
    )
    assert plain.scale == padded.scale != (1, 1, 1)
    assert plain.image_levels == padded.image_levels


def test_a_cameras_offset_does_not_change_the_flicker_correction(rng):
    clean = rng.poisson(20 + 150 * tube_light())
    image = clean * rng.uniform(0.5, 2, (16, 1, 1))
    corrected = plane_gain_corrected(image)
    np.testing.assert_allclose(plane_gain_corrected(image + 500) - 500, corrected, atol=0.01)
    assert np.corrcoef(corrected.ravel(), clean.ravel())[0, 1] > 0.99


def test_a_caption_and_a_scale_bar_are_left_out_and_said(rng, caplog):
    canvas = Image.new("1", (208, 176))
    draw = ImageDraw.Draw(canvas)
    draw.text((55, 144), "control DIV7 20 um", fill=1, font=ImageFont.load_default(18))
    draw.rectangle((150, 168, 200, 171), fill=1)
    image = rng.poisson(15 + 170 * dish_light()).astype("u1")
    assert_is_the_dish(np.where(np.asarray(canvas), np.uint8(255), image))
    assert "scale bar" in caplog.text


def test_saturated_and_drawn_neurites_are_no_lettering(rng):
    saturated = rng.poisson(15 + 600 * dish_light()).clip(0, 255)
    drawn = np.where(dish_light() > 0.4, 255, rng.poisson(30, (176, 208)))
    for image in (saturated, drawn):
        assert Preparation.of(image[None], "auto", "").lettering is None


def test_a_seam_is_dimmed_and_said_and_a_straight_neurite_is_no_seam(rng, caplog):
    image = rng.poisson(15 + 170 * dish_light()) + 20.0
    image[:, 180:184] *= 1.7
    assert_is_the_dish(image.astype("u2"))
    assert "seam" in caplog.text
    straight = rng.poisson(1000 + 900 * tube_light((16, 80, 80)))
    assert not Preparation.of(straight, "auto", "").seams

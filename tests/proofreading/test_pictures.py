"""Finding a tracing's image, and the crop, lines and words of a question."""

import re
import threading
from dataclasses import replace

import numpy as np
import pytest

import gpurecon
from gpurecon import Forest, InputError, Volume
from gpurecon.proofreading.crops import Crop, CropReader, Window
from gpurecon.proofreading.image import TracedImage, find_image
from gpurecon.proofreading.keys import Key
from gpurecon.proofreading.letters import place_letters
from gpurecon.proofreading.questions import Question, gained_cable, questions_of
from gpurecon.proofreading.ruler import Ruler
from gpurecon.proofreading.sketch import Sketch
from gpurecon.proofreading.wording import Wording
from gpurecon.structures.joins import Joins
from gpurecon.structures.volume import LazyArray

SIZE, ORIGIN = (2, 0.5, 0.5), (100, 200, 300)


def bounced_crossing():
    """Two lines in µm that bounce off one another at the voxel (10, 50, 50)."""
    steps = np.arange(80) - 39.5
    voxels = [[10, 50 + side * (0.5 + abs(x) / 2), 50 + x] for side in (1, -1) for x in steps]
    parent = np.where(np.arange(160) % 80, np.arange(160) - 1, -1)
    nodes = np.array([[39, 40], [119, 120], [39, 120], [119, 40]])
    joins = Joins(nodes, np.array([0.6, 0.7, 0.35, 0.3]))
    return Forest(voxels, parent, units="voxel", origin=ORIGIN, joins=joins).in_units("um", SIZE)


def placed(pixels):
    return TracedImage.of(bounced_crossing(), Volume(pixels, SIZE, origin=ORIGIN))


def test_a_crossing_is_asked_with_four_pieces_and_both_ways_through():
    forest, image = bounced_crossing(), placed(np.zeros((20, 100, 100)))
    question = questions_of(forest, 80)[0]
    window = Window.around(question, forest, image)
    sketch = Sketch.of(question, forest, image, window)
    assert window.centre == pytest.approx((10, 50, 50))
    # A is of the chosen neuron, which is the one at low y. B lies straight ahead of it.
    sides = [np.unique(np.sign(marks[:, 1:] - 50), axis=0).tolist() for marks in sketch.marks]
    assert sides == [[[-1, 1]], [[1, -1]], [[-1, -1]], [[1, 1]]]
    wording = Wording.of(question, sketch)
    assert wording.title == (
        "Inside the ring, does A join B and C join D (yes), or does A join C and B join D (no)?"
    )
    assert wording.captions == ("Y (yes): A joins B; C joins D", "N (no): A joins C; B joins D")


def drawn(forest):
    """Return the first question's window and sketch, in an image whose voxels are cubes."""
    image, question = TracedImage.of(forest, np.zeros((60, 100, 100))), questions_of(forest, 0)[0]
    window = Window.around(question, forest, image)
    return window, Sketch.of(question, forest, image, window), question, image


@pytest.mark.parametrize("is_made", [False, True])
def test_yes_joins_a_fibre_to_its_cell_body_however_it_was_traced(is_made):
    points, parent = [[30, 50, x] for x in (40, *range(48, 90))], np.arange(43) - 1
    parent[1] = 0 if is_made else -1
    joins = Joins(np.array([[1, 0]]), np.array([0.5]))
    _, sketch, question, _ = drawn(Forest(points, parent, types=[1] + [3] * 42, joins=joins))
    wording = Wording.of(question, sketch)
    assert wording.title == "Inside the ring, does fibre B grow out of cell body A?"
    assert wording.captions == ("Y (yes): A joins B", "N (no): A does not join B")
    assert [answer.groups.tolist() for answer in sketch.answers] == [[0, 0], [0, 1]]


@pytest.mark.parametrize("count", [3, 4, 5])
def test_a_question_names_every_fibre_and_none_by_a_key(count):
    forest = Forest([[30, 50, 45 + 2 * n] for n in range(count)], [-1] * count)
    image = TracedImage.of(forest, np.zeros((60, 100, 100)))
    undone = ((0, 2), (1, 3), (1, 4))[: count - 2]
    question = Question("open", tuple(range(count)), (), undone, ((0, 1),))
    sketch = Sketch.of(question, forest, image, Window.around(question, forest, image))
    named = set(re.findall(r"\b[A-Z]\b", Wording.of(question, sketch).title))
    assert len(named) == count
    assert named.isdisjoint(key.value for key in Key)


@pytest.mark.parametrize("units", ["um", "voxel"])
def test_the_scale_bar_and_the_slab_are_measured_in_the_specimen(units):
    volume = Volume(np.zeros((20, 100, 100)), SIZE, origin=ORIGIN)
    image = TracedImage.of(bounced_crossing().in_units(units), volume)
    ruler, crop = Ruler.of(image, units), Crop.read(image, Window((1, 50, 50), 28))
    assert ruler.bar(2, 17) == (10, "5 µm")
    assert ruler.bar(2, 0.5) == (pytest.approx(0.4), "0.2 µm")
    neurites = [np.array([[1, 50, 50]])]
    above = crop.project((1, 2, 0), (-4, 3), neurites)  # the image has only 4 of these planes
    assert ruler.thickness(above) == "slab 8 µm thick"
    assert ruler.thickness(crop.project((0, 2, 1), (48, 52), neurites)) == "slab 2.5 µm thick"


def test_cable_that_a_swap_brings_counts_though_as_much_is_lost():
    points = [[0, y, x] for y in (0, 3) for x in (0, 4, 14)]
    before, after = Forest(points, [-1, 0, 1, -1, 3, 4]), Forest(points, [-1, 3, 1, -1, 0, 4])
    assert gained_cable(before, 0, after, 0) == pytest.approx(5 + 10)
    assert gained_cable(before, 0, before, 0) == 0


def test_a_letter_points_at_its_own_fibre_where_no_other_hides_it():
    # A runs along x, and has a side branch at x = 47. B goes on from it, and dives steeply.
    first = [[30, 50, x] for x in range(10, 51)]
    twig = [[30, y, 47] for y in range(51, 70)]
    second = [[30 + n / 2, 50, 51 + n / 2] for n in range(40)]
    across = [[32, y, 37.5] for y in range(30, 70)]  # hides A where its letter would go first
    parent = np.arange(140) - 1
    parent[[41, 60, 100]] = 37, 40, -1
    joins = Joins(np.array([[60, 40]]), np.array([0.5]))
    window, sketch, _, image = drawn(Forest(first + twig + second + across, parent, joins=joins))
    crop = Crop.read(image, window)
    views = [crop.project(a, sketch.slab(a[2]), sketch.cores) for a in ((1, 2, 0), (0, 2, 1))]
    above, aside = place_letters(sketch, views, window, image.spacing)
    np.testing.assert_array_equal(above[:, 0], aside[:, 0])
    on_first, on_second = above[:, 0]
    assert on_first[:2].tolist() == [30, 50]
    assert 41 < on_first[2] < 45
    assert on_second[0] - 30 == pytest.approx(on_second[2] - 51)
    assert views[0].slab[0] < on_second[0] < views[0].slab[1]
    assert (abs(above[:, 1, 1] - 50) > 4).all()  # the letters themselves are clear of both


@pytest.mark.parametrize("is_dark", [False, True])
def test_a_faint_neurite_shows_and_a_click_finds_its_depth(rng, is_dark):
    pixels = rng.normal(1000, 2, (20, 100, 100))
    pixels[9:12, 49:52, :] += 20
    pixels[17, :, 40:60] += 5000  # outside the slab
    pixels[0, 0, 0] = pixels[10, 30, 30] = np.nan
    image = replace(placed(-pixels if is_dark else pixels), is_dark=is_dark)
    crop = Crop.read(image, Window((10, 50, 50), 28))
    view = crop.project((1, 2, 0), (7, 12), [np.array([[10, 50, 50]])])
    row = 50 - view.corner[0]
    assert np.median(view.grey[row]) > 180
    assert np.median(view.grey[row + 8]) < 40
    assert view.voxel_at(50.2, 60).tolist() == [10, 50.2, 60]
    assert view.voxel_at(50, 500) is None


def test_crops_are_read_ahead_off_this_thread_and_a_failure_is_tried_again():
    threads, failures = [], [InputError("the server is busy")]

    def read(box):
        threads.append(threading.current_thread())
        if box[0].start > 1500 and failures:
            raise failures.pop()
        return np.zeros([span.stop - span.start for span in box])

    reader = CropReader(placed(LazyArray((5000,) * 3, np.dtype(float), read)))
    first, second, third = (Window((z, 50, 50), 28) for z in (10, 1000, 2000))
    assert reader.request([first, second]).result().pixels.size < 100**3
    reader.request([second]).result()
    assert len(threads) == 2
    assert threading.current_thread() not in threads
    assert "busy" in str(reader.request([third]).exception())
    assert reader.request([third]).exception() is None
    reader.close()


def test_units_that_a_file_does_not_state_are_those_that_fit():
    volume, forest = Volume(np.zeros((20, 100, 100)), SIZE, origin=ORIGIN), bounced_crossing()
    voxels = forest.in_units("voxel").points
    for points in (forest.points, voxels):
        image = TracedImage.of(Forest(points, forest.parent), volume)
        np.testing.assert_allclose(image.to_voxels(points), voxels)
    with pytest.raises(InputError, match="lies outside"):
        TracedImage.of(Forest(voxels, forest.parent), volume, units="um")


def test_the_image_is_found_after_its_folder_has_moved(tmp_path):
    gpurecon.write_volume(tmp_path / "a.tif", np.zeros((3, 8, 9), np.uint8))
    forest = replace(bounced_crossing(), provenance={"input": "/elsewhere/a.tif"})
    volume = find_image(forest, tmp_path / "a.swc")
    assert (volume.shape, volume.voxel_size) == ((3, 8, 9), SIZE)
    with pytest.raises(InputError, match="is not there"):
        find_image(forest, tmp_path / "other" / "a.swc")
    with pytest.raises(InputError, match="does not name its image"):
        find_image(bounced_crossing(), tmp_path / "a.swc")


@pytest.mark.parametrize("units", ["um", "voxel"])
def test_the_tracing_of_a_region_is_shown_in_the_whole_image(tmp_path, units):
    gpurecon.write_volume(tmp_path / "a.tif", np.zeros((9, 40, 50), np.uint8), voxel_size=SIZE)
    part = gpurecon.read_volume(tmp_path / "a.tif", region=[(2, 6), (10, 30), (20, 40)])
    record = {"input": "a.tif", "image": part.part_record(), **part.part_record()}
    line = Forest([[1, 1, 1], [2, 3, 4]], [-1, 0], units="voxel", provenance=record)
    line = replace(line, voxel_size=SIZE, origin=part.origin).in_units(units)
    image = TracedImage.of(line, find_image(line, tmp_path / "a.swc"))
    assert image.volume.shape == (9, 40, 50)
    np.testing.assert_allclose(image.to_voxels(line.points), [[3, 11, 21], [4, 13, 24]])

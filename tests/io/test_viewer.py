"""Skeletons for Neuroglancer, and that its own client draws them on the right voxels."""

import contextlib
import json
import os
import queue
import shutil
import signal
import subprocess

import neuroglancer
import numpy as np
import pytest
from servers import SIZE_UM, serving, write_store

import gpurecon
from gpurecon import Forest
from gpurecon.io.viewer.folder import backdrop_of
from gpurecon.io.viewer.serving import served_viewer

SPOT = np.array([3, 9, 13])  # the centre of a bright square, in one plane
IMAGE = np.full((8, 20, 24), 100, "u2")
IMAGE[3, 8:11, 12:15] = IMAGE[2, 2:5, 2:5] = IMAGE[4, 14:17, 2:5] = 4000
PIXELS_PER_VOXEL = 8
BROWSER_FLAGS = [
    *("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=500,400"),
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--no-first-run"),
    *("--no-proxy-server", "--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def dash(source, **details):
    """A neuron two voxels long across the spot, in voxels."""
    points = SPOT + np.array([[0, 0, -1], [0, 0, 1]])
    return Forest(points, [-1, 0], units="voxel", provenance={"input": str(source), **details})


@pytest.fixture
def extract(tmp_path, command):
    def run(forest, *options):
        forest.write_swc(tmp_path / "a.swc")
        arguments = ("--format", "precomputed", "-o", tmp_path / "out", *options)
        status, _, err = command("extract", tmp_path / "a.swc", *arguments)
        assert status == 0, err
        return json.loads((tmp_path / "out/state.json").read_text()), err

    return run


def test_the_files_are_what_neuroglancers_own_encoder_gives(extract, tmp_path):
    points = [[9, 9, 9], [9, 9, 10], [1, 2, 3], [1, 2, 8], [1, 6, 3]]
    forest = Forest(points, [-1, 0, -1, 2, 2], [1, 1, 4, 2, np.nan], [2, 2, 1, 3, 3], "um")
    state, _ = extract(forest)
    assert [layer["segments"] for layer in state["layers"]] == [["1", "2"]]
    source = neuroglancer.skeleton.SkeletonSource(neuroglancer.CoordinateSpace())
    for attribute in json.loads((tmp_path / "out/info").read_text())["vertex_attributes"]:
        name = attribute.pop("id")
        source.vertex_attributes[name] = neuroglancer.skeleton.VertexAttributeInfo(**attribute)
    attributes = {"radius": [4000, 2000, 0], "swc_type": [1, 3, 3]}
    nanometres = 1000 * np.array(points)[2:, ::-1]
    longest = neuroglancer.skeleton.Skeleton(nanometres, [[0, 1], [0, 2]], attributes)
    assert (tmp_path / "out/1").read_bytes() == longest.encode(source)
    extract(forest, "--longest", 1)
    assert not (tmp_path / "out/2").exists()


def test_voxels_of_a_part_are_placed_in_the_whole(extract, tmp_path):
    path = write_store(tmp_path / "a", IMAGE, "n5")
    state, err = extract(
        dash("elsewhere/a", image={"path": str(path)}, level=1, region=[[2, 8], [4, 20], [0, 24]])
    )
    assert state["position"] == [2 * 12 + 0.5, 4 + 2 * 9 + 0.5, 2 + 3]
    assert "use --serve" in err


def test_a_lost_image_is_a_warning_and_a_secret_is_not_kept(extract, tmp_path, refusal):
    assert "shown alone" in extract(dash(tmp_path / "gone.tif"))[1]
    write_store(tmp_path / "a", IMAGE, "zarr2")
    with serving(tmp_path) as server:
        state, _ = extract(dash("array"), "--image", f"{server.url}/a?token=s3cr")
    assert state["layers"][0]["source"]["url"] == f"zarr://{server.url}/a"
    assert not [f for f in (tmp_path / "out").glob("*.*") if "s3cr" in f.read_text()]
    assert "--serve applies only" in refusal(
        "extract", tmp_path / "a.swc", "--serve", "-o", tmp_path
    )


def test_an_image_of_another_format_is_served_from_memory(extract, tmp_path):
    gpurecon.write_volume(tmp_path / "a.tif", IMAGE)
    extract(forest := dash(tmp_path / "a.tif"))
    with served_viewer(tmp_path / "out", [forest], backdrop_of([forest], None, None)) as viewer:
        [served] = viewer.volume_manager.volumes.values()
        np.testing.assert_array_equal(served.data, IMAGE)
        assert viewer.get_viewer_url().startswith("http://127.0.0.1:")


@contextlib.contextmanager
def browser(viewer, profile):
    """Yields a function that shows a state, and gives the skeleton's offset from the spot."""
    if not shutil.which("chromium"):
        pytest.skip("there is no chromium")

    def offset_px(state):
        viewer.set_state(state)
        with viewer.txn() as view:
            view.layout, view.cross_section_scale = "xy", 1 / PIXELS_PER_VOXEL
            view.show_axis_lines = view.show_scale_bar = view.show_default_annotations = False
            view.layers["neurons"].segment_default_color = "#ff0000"
        replies = queue.Queue()
        viewer.async_screenshot(replies.put)
        pixels = replies.get(timeout=300).screenshot.image_pixels[..., :3].astype(int)
        white = np.argwhere(pixels.min(2) > 200)
        red = np.argwhere(pixels[..., 0] > pixels[..., 1] + 100)
        assert np.ptp(white, 0)[1] + 1 == 3 * PIXELS_PER_VOXEL  # the spot, and nothing else
        return (red.min(0) + red.max(0) - white.min(0) - white.max(0)) / 2

    command = ["chromium", *BROWSER_FLAGS, f"--user-data-dir={profile}", viewer.get_viewer_url()]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            yield offset_px
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def test_neuroglancer_draws_the_skeleton_on_its_voxels(extract, tmp_path):
    """Half a voxel's error would be 4 pixels in x, and 8 in y."""
    channels = gpurecon.Volume(np.stack([IMAGE[::-1], IMAGE]), SIZE_UM, origin=(7, -30, 500.1))
    gpurecon.write_volume(tmp_path / "a.zarr", channels, labels=False)
    write_store(tmp_path / "b", IMAGE, "precomputed")
    with serving(tmp_path) as server:
        forest = dash(f"{server.url}/a.zarr", channel=1)
        saved_state, _ = extract(forest, "--url", f"{server.url}/first")
        (tmp_path / "out").rename(tmp_path / "first")

        extract(forest := dash(tmp_path / "b"))
        backdrop = backdrop_of([forest], None, None)
        with (
            served_viewer(tmp_path / "out", [backdrop.placed(forest)], backdrop) as viewer,
            browser(viewer, tmp_path / "profile") as offset_px,
        ):
            for state in (viewer.state, saved_state):
                assert np.abs(offset_px(state)).max() <= 1

"""What was written against any release, or stored with it, keeps working."""

import json
from pathlib import Path

import pytest
import torch
from public_surface import command_surface, python_surface

import gpurecon


@pytest.fixture(params=["ccc0985", "249f7cd"])
def release(request):
    return request.param


def recorded(release, name):
    return json.loads((Path(__file__).with_name(release) / f"{name}.json").read_text())


def test_every_name_and_parameter_is_still_there(release):
    now = python_surface()
    for name, released in recorded(release, "python").items():
        assert name in now
        if released is None:
            continue
        assert {p[0] for p in released} <= {p[0] for p in now[name]}, name
        by_position = [p[0] for p in released if p[1]]
        assert [p[0] for p in now[name] if p[1]][: len(by_position)] == by_position, name
        assert {p[0] for p in now[name] if p[2]} <= {p[0] for p in released if p[2]}, name


def test_every_command_and_flag_is_still_there(release):
    now, released = command_surface(), recorded(release, "commands")
    for flag, (values, choices, _) in released.items():
        assert now[flag][0] == values, flag
        assert set(choices) <= set(now[flag][1]) or not now[flag][1], flag
    commands = {flag.removesuffix(" -h") for flag in released if flag.endswith(" -h")}
    required = {
        flag for flag, kind in now.items() if kind[2] and flag.rpartition(" ")[0] in commands
    }
    assert required <= {flag for flag, kind in released.items() if kind[2]}


def test_the_shipped_network_maps_an_image_to_one_field():
    assert gpurecon.load_network()(torch.zeros(2, 1, 16, 32, 16)).shape == (2, 1, 16, 32, 16)


def test_both_classifiers_open(release, stored):
    expected = recorded(release, "expected")
    pixels = gpurecon.cultures.PixelClassifier.load("pixels.json")
    assert pixels.weights == expected["pixel_weights"]
    classes = gpurecon.spines.classify_spines("features.csv", "classes.json")["class"]
    assert classes.tolist() == expected["classes"]


def test_a_mesh_opens_with_its_foot(release, stored):
    mesh = gpurecon.read_mesh("spine.ply")
    assert [mesh.volume, mesh.foot.sum()] == pytest.approx(recorded(release, "expected")["mesh"])

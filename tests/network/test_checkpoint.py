from pathlib import Path

import pytest
import torch

from gpurecon import InputError, load_network
from gpurecon.network.checkpoint import shipped_checkpoint


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_the_shipped_model_is_small_plain_and_trained_on_what_its_card_names():
    content = torch.load(shipped_checkpoint(), weights_only=True)
    assert shipped_checkpoint().stat().st_size <= 5_000_000
    assert content["format_version"] == 2
    assert content["provenance"]["input"] == [
        "generated images",
        "open-training/haze/AIY3.tif",
        "open-training/haze/ASJ2.tif",
        "open-training/haze/ASJ4.tif",
        "whole-neurons/glare.tif",
        "open-training/axons/mesh.tif",
        "light-sheet-axons/example_192.tif",
    ]


def test_a_pickle_is_refused_without_being_run(tmp_path):
    torch.save({"weights": Trap(tmp_path / "ran")}, tmp_path / "trap.pt")
    with pytest.raises(InputError, match="not a gpurecon checkpoint"):
        load_network(tmp_path / "trap.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a gpurecon checkpoint"),
        ({"format_version": 3}, "upgrade"),
        ({"weights": {}}, "damaged"),
        ({"architecture": {"channels": [10**6] * 3, "fold": 2}}, "damaged"),
    ],
)
def test_foreign_content_is_explained(tmp_path, change, message):
    torch.save(torch.load(shipped_checkpoint()) | change, tmp_path / "odd.pt")
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "odd.pt")


def test_a_cut_off_or_altered_file_is_refused(tmp_path):
    good = shipped_checkpoint().read_bytes()
    for content in (good[:100_000], good[:500_000] + bytes(64) + good[500_064:], b""):
        (tmp_path / "bad.pt").write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_network(tmp_path / "bad.pt")

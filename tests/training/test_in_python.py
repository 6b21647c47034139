"""Training on what is in memory, training a user's module, and the parts for a user's loop."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpurecon.training import GeneratedPatches, LabelledPatches, field_loss, normalise
from gpurecon.training.given_pairs import folder_or_pairs
from gpurecon.training.nuclei.labelled import training_data as nuclei_data
from scipy import ndimage
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import gpurecon
from gpurecon import Forest, GpureconError, InputError, TrainSettings, load_network, train

TINY = TrainSettings(channels=(4, 4, 4), patch_vox=16, steps=2, generated_share=0)
LINE = Forest([[9, 8, 0], [11, 14, 39]], [-1, 0], units="voxel")
FIELD = gpurecon.render_field(LINE, (20, 24, 40))
IMAGE = (np.random.default_rng(0).normal(100, 3, FIELD.shape) + 200 * FIELD**2).astype("f4")


class Pairs(Dataset):
    """As many data sets do, this raises no IndexError."""

    def __len__(self):
        return 2

    def __getitem__(self, index):
        labels = torch.tensor(FIELD > 0.5)[None] if index else LINE
        return {"image": torch.tensor(IMAGE)[None, None], "label": labels}


class Endless(IterableDataset):
    def __iter__(self):
        raise AssertionError("it must not be read")


class Module(nn.Module):
    """With what our own networks lack: buffers, dropout, an unused layer and a sigmoid."""

    def __init__(self, width=4):
        super().__init__()
        first = nn.Conv3d(1, width, 3, padding=1), nn.BatchNorm3d(width), nn.Dropout(0.1)
        self.layers = nn.Sequential(*first, nn.Conv3d(width, 1, 1))
        self.unused = nn.Conv3d(1, 1, 3)

    def forward(self, images):
        return (self.layers(images) - 3).sigmoid()


def same_weights(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


@pytest.fixture
def without_pictures(monkeypatch):
    """Drawing the report is most of so short a run."""
    monkeypatch.setattr("gpurecon.training.loop._Trainer._write_report", lambda *_: None)
    monkeypatch.setattr("gpurecon.training.loop.save_figure", lambda *_: None)


def test_a_dataset_trains_the_same_weights_as_a_folder(tmp_path, without_pictures):
    for name in "ab":
        gpurecon.write_volume(tmp_path / f"data/{name}.tif", IMAGE)
    LINE.write_swc(tmp_path / "data/a.swc")
    gpurecon.write_volume(tmp_path / "data/b.labels.tif", FIELD > 0.5)
    from_files = train(tmp_path / "data", tmp_path / "files", settings=TINY, device="cpu")
    in_memory = train(Pairs(), tmp_path / "run", settings=TINY, device="cpu")
    assert same_weights(load_network(from_files.last), load_network(in_memory.last))
    with pytest.raises(InputError, match="pair 1 has changed"):
        train([(IMAGE, LINE), (IMAGE, FIELD > 0.6)], tmp_path / "run", resume=True)
    with pytest.raises(InputError, match="leave out `network`"):
        train(Pairs(), tmp_path / "run", network=Module(), resume=True)


def test_a_module_learns_resumes_and_is_loaded(tmp_path, without_pictures):
    torch.manual_seed(0)
    module, pairs = Module(), [(IMAGE, LINE)] * 2
    resumed, random_state = copy.deepcopy(module), torch.get_rng_state()
    settings = replace(TINY, steps=30, learning_rate=0.05, decay_share=0, average_steps=4)
    result = train(pairs, tmp_path / "a", network=module, settings=settings, device="cpu")
    assert torch.equal(torch.get_rng_state(), random_state)
    assert gpurecon.compare(LINE, gpurecon.trace(IMAGE, network=module))["cable_f1"] > 0.9
    assert same_weights(load_network(result.best, into=Module()), module)

    options = {"network": resumed, "device": "cpu", "resume": True}
    train(pairs, tmp_path / "b", settings=replace(settings, steps=2), **options)
    last = train(pairs, tmp_path / "b", settings=settings, **options).last
    assert same_weights(*(load_network(path, into=Module()) for path in (result.last, last)))

    with pytest.raises(InputError, match=r"load_network\(path, into=module\)"):
        gpurecon.trace(IMAGE, checkpoint=result.best)
    narrow = Module(2)
    before = copy.deepcopy(narrow)
    with pytest.raises(InputError, match="do not fit this Module"):
        load_network(result.best, into=narrow)
    assert same_weights(narrow, before)


def test_a_module_trains_on_the_device_and_stays_where_it_was(
    tmp_path, accelerator, without_pictures
):
    module = nn.Conv3d(1, 1, 3, padding=1)
    before, pairs = copy.deepcopy(module), [(torch.tensor(IMAGE).to(accelerator), LINE)]
    train(pairs, tmp_path, network=module, settings=TINY, device=accelerator)
    assert module.weight.device.type == "cpu"
    assert not same_weights(module, before)


def test_label_arrays_serve_for_nuclei(rng):
    labels = np.zeros(IMAGE.shape, np.int32)
    labels[4:12, 4:12, 4:12], labels[6:14, 10:18, 24:32] = 7, 9
    known = np.ones(IMAGE.shape, bool)
    given = folder_or_pairs([(100 + 50.0 * (labels > 0), labels, known)] * 2, "nuclei", None, None)
    data = nuclei_data(given, TINY, rng, channel=None)
    assert data.names == ["pair 0", "pair 1"]
    patch = data.validation[0]
    assert patch.image[patch.targets["mask"].reshape(patch.image.shape) > 0.5].mean() > 140


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {}, "not a NoneType"),
        ([], {}, "nothing to train on"),
        ((IMAGE, LINE), {}, "pair 0: is a ndarray, and no pair"),
        ([(LINE, IMAGE)], {}, "pair 0: expected an array.*not a Forest"),
        ([(IMAGE, LINE), (IMAGE, FIELD)], {}, "pair 1: its labels hold fractions"),
        ([(IMAGE, FIELD[1:] > 0)], {}, "its labels have shape"),
        ([(IMAGE, LINE.to_dataframe())], {}, "Forest.from_dataframe"),
        ([{"img": IMAGE}], {}, "needs image and label"),
        (Endless(), {}, "may never end"),
        (DataLoader(Pairs()), {}, "not a DataLoader"),
        (Pairs(), {"task": "nuclei"}, "a tracing does not label nuclei"),
        (Pairs(), {"network": torch.sigmoid}, "no weights to train"),
        (Pairs(), {"network": nn.Conv3d(1, 2, 1)}, "returned shape"),
        (Pairs(), {"network": Module(), "start_from": "shipped"}, "from its own weights"),
    ],
)
def test_what_cannot_be_trained_is_explained(tmp_path, data, options, message):
    with pytest.raises(GpureconError, match=message):
        train(data, tmp_path / "run", settings=TINY, **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("shape", [(16, 24, 32), (48, 64)])
def test_generated_patches_depend_only_on_their_seed_and_index(shape):
    patches = GeneratedPatches(2, shape)
    images, fields, weights = next(iter(DataLoader(patches, 2)))
    assert images.shape == fields.shape == weights.shape == (2, 1, *shape)
    assert torch.equal(patches[-1][0], images[1])
    assert not torch.equal(GeneratedPatches(2, shape, seed=1)[1][0], images[1])
    assert images[fields > 0.8].mean() > images[fields == 0].mean()


def test_only_stacks_can_be_of_one_microscope():
    plain, varied = (GeneratedPatches(1, (16, 24, 24), varied=v)[0] for v in (False, True))
    assert plain[0].shape == varied[0].shape
    assert not torch.equal(plain[0], varied[0])
    with pytest.raises(GpureconError, match="always varied"):
        GeneratedPatches(1, (32, 32), varied=False)


def test_labelled_patches_have_their_field_on_the_neurite():
    patches = list(LabelledPatches([(IMAGE, LINE)], 6, (16, 20, 32)))
    assert {tuple(maps.shape) for patch in patches for maps in patch} == {(1, 16, 20, 32)}
    for image, field, _ in patches:
        smooth = ndimage.gaussian_filter(image[0].numpy(), 0.5)
        assert np.corrcoef(smooth.ravel(), field.ravel())[0, 1] > 0.9


def test_normalising_undoes_gain_and_offset_on_any_device(accelerator):
    normalised = normalise(torch.tensor(7 * IMAGE + 300)[None, None].to(accelerator))
    assert (normalised.shape, normalised.device.type) == ((1, 1, *IMAGE.shape), accelerator)
    np.testing.assert_allclose(normalised.cpu()[0, 0], normalise(IMAGE), atol=1e-4)
    assert abs(np.median(normalise(IMAGE))) < 0.05


def test_the_loss_leaves_out_voxels_without_weight():
    logits, target = torch.tensor([0.0, 0.0, 50.0]), torch.tensor([1.0, 0.0, 0.0])
    loss = field_loss(logits, target, weight=torch.tensor([1.0, 1.0, 0.0]))
    assert loss.item() == pytest.approx((2 + 1) * np.log(2) / 3)  # a neurite counts twice
    with pytest.raises(InputError, match="shape"):
        field_loss(logits[None], target)

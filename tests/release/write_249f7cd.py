"""Wrote ``249f7cd/``, when run in that folder under that release. Its files are never rewritten.

``tests/`` must be on the ``PYTHONPATH``. Large files are compressed afterwards, to ``NAME.xz``.
"""

import json
import lzma
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import trimesh
from gpurecon.training import loop
from gpurecon.training.neurites.task import WHOLE_NEURONS
from gpurecon.training.nuclei.task import NUCLEI
from gpurecon.training.planes.task import PLANES
from gpurecon.training.spines.task import SPINES
from public_surface import command_surface, python_surface

import gpurecon
from gpurecon import cultures, scenes, spines, tracing
from gpurecon.assembly.model import JoinModel, shipped_join_model
from gpurecon.cli import main
from gpurecon.network.checkpoint import save_checkpoint

LARGE_BYTES = 8000
expected = {}


def remove(*patterns):
    for path in [path for pattern in patterns for path in Path().glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def few_grey_levels(image, levels):
    """Return an 8-bit image that compresses well."""
    return np.round(np.asarray(image) * (levels / np.max(image))).astype("u1")


def write_surface():
    for name, surface in (("python", python_surface()), ("commands", command_surface())):
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in surface.items())
        Path(f"{name}.json").write_text(f"{{\n{rows}\n}}\n")


def write_tracing_work_folders():
    stack = scenes.neuron((48, 64, 96), seed=1)[0][::2]
    gpurecon.write_volume("stack.tif", few_grey_levels(stack, 100), voxel_size=(1, 0.5, 0.5))
    plane = scenes.culture((128, 128), neurons=1)[0].data[0, 0]
    gpurecon.write_volume("plane.tif", few_grey_levels(plane, 100), voxel_size=(0.5, 0.5))
    expected["tracings"] = {
        "stack": {"image": "stack.tif", "block_size": 48},
        "ridge": {"image": "stack.tif", "block_size": 32, "field": "ridge", "scale": 1.5},
        "plane": {"image": "plane.tif", "block_size": 64},
    }
    for name, options in expected["tracings"].items():
        forest = gpurecon.trace(**options, work_dir=f"work/{name}")
        assert name == "ridge" or forest.is_soma.any()
        forest.save(f"traced/{name}.swc")
        remove(f"work/{name}/blocks/*/*_1.npz")


def write_nuclei_work_folder():
    tissue = scenes.cortex((20, 48, 96), voxel_um=0.8, seed=1)[0]
    channels = np.stack([few_grey_levels(channel, 12) for channel in np.asarray(tissue.data)])
    gpurecon.write_volume("nuclei.tif", channels, voxel_size=tissue.voxel_size)
    roles = {"nuclear": 0, "neuronal": 1, "vessel": 2}
    nuclei = gpurecon.count_nuclei("nuclei.tif", **roles, block_size=48, work_dir="work/nuclei")
    nuclei.table.to_csv("nuclei.csv", index=False)
    remove("work/nuclei/blocks/*/*_1.npz")


def write_batch_and_result_folders():
    assert main(["trace", "--each", "plane.tif", "-o", "batch", "--quiet"]) == 0
    forest = gpurecon.trace("plane.tif")
    forest.save("saved")
    expected["plane"] = {"nodes": len(forest), "cable": forest.cable_length}


def write_training_run():
    image, truth = gpurecon.generate_block((24, 40, 64), seed=1)
    gpurecon.write_volume("blocks/a.tif", few_grey_levels(image, 40), voxel_size=(1, 0.5, 0.5))
    truth.write_swc("blocks/a.swc")
    # A run with the default architecture would be too large to keep.
    Path("config.toml").write_text(
        "format_version = 1\n\n[train]\nchannels = [2, 2, 2]\npatch_vox = 16\nsteps = 8\n"
        "validate_every = 4\naverage_steps = 4\ngenerated_share = 0.0\n"
    )
    finished = gpurecon.train("blocks", "finished", settings="config.toml")
    content = torch.load(finished.last)
    for name, weights in (("last", content["weights"]), ("mean", content["training"]["average"])):
        np.save(f"finished_{name}.npy", torch.cat([w.flatten() for w in weights.values()]))
    step = loop.Optimiser.step

    def interrupted(self, loss, number, scaler):
        if number == 4:
            raise KeyboardInterrupt
        step(self, loss, number, scaler)

    loop.Optimiser.step = interrupted
    try:
        gpurecon.train("blocks", "run", settings="config.toml")
    except KeyboardInterrupt:
        loop.Optimiser.step = step
    remove("finished")


def write_networks():
    """Write a small network of each task with random weights, and what each output gives."""
    settings, expected["networks"] = gpurecon.TrainSettings(channels=(2, 2, 2)), {}
    tasks = {"neurites": WHOLE_NEURONS, "planes": PLANES, "nuclei": NUCLEI, "spines": SPINES}
    for name, task in tasks.items():
        torch.manual_seed(0)
        network = task.new_network(settings)
        for weights in network.parameters():
            weights.data.normal_(0, 0.3)
        save_checkpoint(network, f"networks/{name}.pt")
        shape = (1, 1, *[16] * task.dims)
        image = torch.arange(np.prod(shape)).sin().reshape(shape)
        hints = {"hints": torch.ones(1, task.hints)} if task.hints else {}
        outputs = gpurecon.load_network(f"networks/{name}.pt")(image, all_outputs=True, **hints)
        samples = {
            key: maps.flatten()[:: maps.numel() // 7].tolist() for key, maps in outputs.items()
        }
        expected["networks"][name] = {"shape": shape, "hints": task.hints, "outputs": samples}


def write_join_models():
    """Teach a join model that no neurite branches, along with a small network."""
    image = gpurecon.read_volume("stack.tif")
    gpurecon.write_volume("small/labelled/a.tif", image)
    gpurecon.trace(image).write_swc("small/labelled/a.swc")
    settings = gpurecon.TrainSettings(
        channels=(6, 4, 4), patch_vox=32, steps=500, learning_rate=1e-2, generated_share=0
    )
    small = gpurecon.train("small/labelled", "small/run", settings=settings)
    network = gpurecon.load_network(small.last)
    network.extras = {"joins": JoinModel(shipped_join_model().members[:1]).content()}
    save_checkpoint(network, "small/start.pt")

    corrected = plain = gpurecon.trace(image, checkpoint="small/start.pt")
    for fork in np.flatnonzero(np.bincount(plain.parent + 1)[1:] > 1):
        children = np.flatnonzero(plain.parent == fork)
        corrected = tracing.cut_edge(corrected, children[np.abs(children - fork).argmax()])
    for name in "ab":
        gpurecon.write_volume(f"small/corrected/{name}.tif", image)
        corrected.write_swc(f"small/corrected/{name}.swc")
    settings = replace(settings, steps=1)
    tuned = gpurecon.train(
        "small/corrected", "small/tuned", settings=settings, start_from="small/start.pt"
    )

    # One member, with its matrices rounded to a few values, compresses to a size worth keeping.
    network = gpurecon.load_network(tuned.last)
    for weights in network.extras["joins"]["weights"][0].values():
        if weights.ndim == 2:
            step = weights.std()
            weights.copy_((weights / step).round() * step + 0)  # adding 0 turns -0 into 0
    # So few corrections barely change a tracing. Lower odds for all joins show if it is used.
    network.extras["joins"]["weights"][0]["head.2.bias"][:2] -= 10
    save_checkpoint(network, "taught.pt")
    model = JoinModel.of(network.extras["joins"], "taught.pt")
    model.save("joins.pt")
    expected["join_weights"] = sum(w.double().abs().sum() for w in model.parameters()).item()
    taught = gpurecon.trace(image, checkpoint="taught.pt")
    network.extras = {}
    save_checkpoint(network, "small/untaught.pt")
    untaught = gpurecon.trace(image, checkpoint="small/untaught.pt")
    expected["trees"] = {"taught": len(taught.roots), "untaught": len(untaught.roots)}
    field = gpurecon.predict(image, checkpoint="taught.pt")
    expected["field"] = field[::6, ::10, ::16].tolist()
    remove("small")


def write_classifiers_and_mesh():
    scene, _, mask = scenes.culture((128, 128), neurons=1)
    model = cultures.fit_pixel_classifier([(scene.data[0, 0], mask)])
    model.save("pixels.json")
    expected["pixel_weights"] = model.weights

    rng, classes = np.random.default_rng(0), ["thin", "stubby"] * 6
    ball = trimesh.creation.icosphere(1)
    faces = np.array(ball.faces)[ball.triangles_center[:, 0] > -0.5]
    cap = gpurecon.Mesh(np.array(ball.vertices), faces).closed()
    gpurecon.write_mesh("spine.ply", cap)
    expected["mesh"] = [cap.volume, int(cap.foot.sum())]
    stretches = [rng.uniform(0.9, 1.1, 3) * (3 if kind == "thin" else 1, 1, 1) for kind in classes]
    meshes = [gpurecon.Mesh(np.array(ball.vertices) * by, faces).closed() for by in stretches]
    table = spines.measure_spines(meshes)
    table = table.loc[:, ~table.columns.str.startswith("chord_")]
    table.to_csv("features.csv", index=False)
    labels = pd.DataFrame({"file": table["file"], "class": classes})
    spines.fit_classifier(table, labels).model.save("classes.json")
    expected["classes"] = spines.classify_spines(table, "classes.json")["class"].tolist()


def write_configs():
    """Copy the presets, and write a config that names every setting of every method."""
    Path("configs").mkdir()
    for preset in Path(gpurecon.__file__).parents[1].glob("configs/*.toml"):
        shutil.copy(preset, "configs")
    kinds = ("Trace", "Train", "Segment", "Nuclei", "Culture")
    lines = ["format_version = 1"]
    for kind in (*(getattr(gpurecon, f"{kind}Settings") for kind in kinds), spines.SpineSettings):
        lines += ["", f"[{kind.section}]"]
        lines += [f"{name} = {json.dumps(value)}" for name, value in kind().as_dict().items()]
    Path("configs/defaults.toml").write_text("\n".join(lines) + "\n")


write_surface()
write_tracing_work_folders()
write_nuclei_work_folder()
write_batch_and_result_folders()
write_networks()
write_classifiers_and_mesh()
write_configs()
write_training_run()
write_join_models()
remove("**/*.png", "**/report.html", "**/events*")  # nothing reads them again
Path("expected.json").write_text(json.dumps(expected) + "\n")
for path in [path for path in Path().rglob("*") if path.is_file()]:
    is_read_in_place = path.name in ("python.json", "commands.json", "expected.json")
    if path.stat().st_size > LARGE_BYTES and path.suffix != ".npz" and not is_read_in_place:
        path.with_name(f"{path.name}.xz").write_bytes(lzma.compress(path.read_bytes()))
        path.unlink()

"""Wrote ``ccc0985/``, when run in that folder under that release. Its files are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import trimesh
from gpurecon.training import loop
from public_surface import command_surface, python_surface

import gpurecon
from gpurecon import cultures, scenes, spines

for name, surface in (("python", python_surface()), ("commands", command_surface())):
    rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface.items())
    Path(f"{name}.json").write_text(f"{{\n{rows}\n}}\n")

image, truth = gpurecon.generate_block((24, 40, 64), seed=1)
gpurecon.write_volume(
    "blocks/a.tif", (image // 2).clip(0, 255).astype("u1"), voxel_size=(1, 0.5, 0.5)
)
truth.write_swc("blocks/a.swc")
volume = gpurecon.read_volume("blocks/a.tif")
gpurecon.trace(volume, block_size=32, work_dir="work").write_swc("traced.swc")
for path in Path("work").glob("blocks/*/*_1.npz"):
    path.unlink()

# A run with the default architecture would be too large to keep.
Path("config.toml").write_text(
    "format_version = 1\n\n[trace]\ngap_vox = 9.0\nmerge_vox = [6.0, 10.0]\nfaint_share = 0.1\n\n"
    "[train]\nchannels = [2, 2, 2]\npatch_vox = 16\nsteps = 4\nvalidate_every = 2\n"
)
step = loop.Optimiser.step


def interrupted(self, loss, number, scaler):
    if number == 2:
        raise KeyboardInterrupt
    step(self, loss, number, scaler)


loop.Optimiser.step = interrupted
try:
    gpurecon.train("blocks", "run", settings="config.toml")
except KeyboardInterrupt:
    for path in [*Path("run").glob("events*"), Path("run/report.html")]:
        path.unlink()
expected = {"field": gpurecon.predict(volume, checkpoint="run/best.pt")[::6, ::10, ::16].tolist()}

scene, _, mask = scenes.culture((128, 128), neurons=1)
model = cultures.fit_pixel_classifier([(scene.data[0, 0], mask)])
model.save("pixels.json")
expected["pixel_weights"] = model.weights

rng, classes = np.random.default_rng(0), ["thin", "stubby"] * 6
ball = trimesh.creation.icosphere(1)
cap = gpurecon.Mesh(
    np.array(ball.vertices), np.array(ball.faces)[ball.triangles_center[:, 0] > -0.5]
)
gpurecon.write_mesh("spine.ply", cap.closed())
expected["mesh"] = [cap.closed().volume, int(cap.closed().foot.sum())]
meshes = [
    gpurecon.Mesh(
        cap.vertices * rng.uniform(0.9, 1.1, 3) * (3 if kind == "thin" else 1, 1, 1), cap.faces
    ).closed()
    for kind in classes
]
table = spines.measure_spines(meshes).loc[:, :"length_area_ratio"]
table.to_csv("features.csv", index=False)
spines.fit_classifier(table, pd.DataFrame({"file": table["file"], "class": classes})).model.save(
    "classes.json"
)
expected["classes"] = spines.classify_spines(table, "classes.json")["class"].tolist()

for preset in Path(gpurecon.__file__).parent.glob("configs/paper.toml"):
    shutil.copy(preset, "paper.toml")
Path("expected.json").write_text(json.dumps(expected) + "\n")

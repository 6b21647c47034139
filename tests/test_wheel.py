import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = """
import sys
import gpurecon
assert gpurecon.__file__.startswith(sys.argv[1])
gpurecon.load_settings(gpurecon.TraceSettings, "paper")
gpurecon.spines.SpineClassifier.load()
gpurecon.cultures.PixelClassifier.load()
assert gpurecon.train.__module__ == "gpurecon.training.api"
"""


def test_the_wheel_holds_the_models_and_one_package(tmp_path):
    source = tmp_path / "source"
    for name in ("gpurecon", "training", "configs", "checkpoints"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["gpurecon"]
    assert (site / "gpurecon/checkpoints/neurites.pt").stat().st_size < 5e6
    assert (site / "gpurecon/napari/napari.yaml").exists()
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", SCRIPT, site], cwd=site, env=environment, check=True)

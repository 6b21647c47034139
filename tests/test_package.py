import ast
import graphlib
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gpurecon

ROOT = Path(__file__).parents[1]
FRONT = {"cli", "napari", "__init__", "__main__"}
METHODS = {"tracing", "tissue", "cultures", "spines", "nuclei"}
SERVICES = {
    "network",
    "morphometry",
    "plots",
    "io",
    "scenes",
    "assembly",
    "fields",
    "blocks",
    "proofreading",
}


def sources():
    for folder in ("gpurecon", "training"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            yield parts[folder == "gpurecon"], path


def layer(name):
    layers = (SERVICES, METHODS, {"training"}, FRONT)
    return next((level for level, names in enumerate(layers, 1) if name in names), 0)


def test_imports_run_downward_and_no_method_imports_another():
    upward = set()
    for owner, path in sources():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("gpurecon."):
                other = node.module.split(".")[1]
                if other != owner and (layer(other) > layer(owner) or {owner, other} <= METHODS):
                    upward.add((owner, node.module))
    assert upward == {
        ("structures", f"gpurecon.{module}")
        for module in ("io.tracings.swc_output", "plots", "plots.tracing_files")
    }  # Forest's shorthands


def test_no_modules_import_one_another_in_a_circle():
    names = {path: ".".join(path.relative_to(ROOT).with_suffix("").parts) for _, path in sources()}
    imports = {name: set() for name in names.values()}
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and not node.level:
                imports[name] |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises at a circle
    assert order.index("gpurecon.io.tracings.swc_output") < order.index(
        "gpurecon.structures.forest"
    )


def test_nothing_lies_loose_at_the_top():
    names = {path.stem for path in (ROOT / "gpurecon").glob("*.py")}
    assert names == {"__init__", "__main__", "errors", "version"}


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (p.parent.relative_to(ROOT).parts for p in (ROOT / "gpurecon").rglob("__init__.py"))
    assert {".".join(parts) for parts in found} <= set(listed)


@pytest.mark.parametrize("name", gpurecon.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(gpurecon, name).__doc__


def test_light_commands_do_not_import_torch(tmp_path, block):
    block[1].write_swc(tmp_path / "a.swc")
    gpurecon.write_volume(tmp_path / "a.tif", block[0])
    script = """
import sys
from gpurecon.cli import main
for line in ("info a.swc", "info a.tif", "compare a.swc a.swc --image a.tif", "measure a.swc -o m"):
    assert main(line.split()) == 0
assert not {"torch", "monai"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr

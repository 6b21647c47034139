"""Make the shipped spine classifier: ``python -m gpurecon.training.spines.classes DATA OUT.json``.

DATA is the unpacked ``example dataset`` folder of SpineTool.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gpurecon.io.meshes import read_mesh
from gpurecon.runtime.provenance import provenance
from gpurecon.spines import Dendrite, SpineClassifier, extract_spines
from gpurecon.spines.classes.fitting import Examples
from gpurecon.spines.classes.labels import OUTLIER, classes_of
from gpurecon.spines.shapes.columns import FEATURE_SETS, feature_matrix
from gpurecon.spines.shapes.features import shape_features
from gpurecon.structures.mesh import Mesh

_LABELS = "manual_classification/manual_classification_merged_reduced.json"
_SAME_VERTEX_UM = 2e-3  # the files round coordinates by up to a quarter of this
# The published surfaces are stretched along z by this factor. A copy of each spine without the
# stretch stands for other microscopes.
_STRETCH = 3.5
_MIN_OVERLAP = 0.5  # the IoU of the vertices of two cuts of one spine
_FOLDS = 12  # of the cross-validation, which holds out whole dendrites


def own_cuts(folder: Path, dendrite: Dendrite) -> dict[Path, int | None]:
    """Return for each published spine in a folder the index of the same spine in ``dendrite``.

    ``dendrite`` is gpurecon's own cut of that folder's surface. The index is None if it has no
    spine with enough of the same vertices.
    """
    surface = KDTree(dendrite.surface.vertices)
    own_spines = [set(vertices.tolist()) for vertices in dendrite.spines]
    matches = {}
    for path in sorted(folder.glob("spine_*.off")):
        distance, rows = surface.query(read_mesh(path).vertices)
        published = set(rows[distance < _SAME_VERTEX_UM].tolist())
        overlapping = (
            index
            for index, own in enumerate(own_spines)
            if len(published & own) >= _MIN_OVERLAP * len(published | own)
        )
        matches[path] = next(overlapping, None)
    return matches


def examples(root: Path) -> pd.DataFrame:
    """Return a table of the labelled spines' features and classes, with up to four rows a spine.

    ``cut`` is ``"published"`` or gpurecon's ``"own"``, and z was divided by ``stretch``.
    """
    rows = []
    for path, cut, mesh in _meshes(root):
        for stretch in (1, _STRETCH):
            squeezed = replace(mesh, vertices=mesh.vertices / (stretch, 1, 1))
            names = {
                "file": str(path),
                "dendrite": path.parent.name,
                "cut": cut,
                "stretch": stretch,
            }
            rows.append(names | shape_features(squeezed, str(path)))
    table = pd.DataFrame(rows)
    files = table["file"].drop_duplicates()
    class_of_file = dict(zip(files, classes_of(files, root / _LABELS), strict=True))
    table["class"] = table["file"].map(class_of_file)
    return table[~table["class"].isin(["", OUTLIER])].reset_index(drop=True)


def _meshes(root: Path) -> Iterator[tuple[Path, str, Mesh]]:
    """Yield each spine's file, the kind of cut and the mesh: first as published, then as ours."""
    for path in sorted(root.glob("*/spine_*.off")):
        yield path, "published", read_mesh(path)
    for surface in sorted(root.glob("*/surface_mesh.off")):
        dendrite = extract_spines(surface)
        meshes = dendrite.meshes()
        for path, number in own_cuts(surface.parent, dendrite).items():
            if number is not None:
                yield path, "own", meshes[number]


def fit(table: pd.DataFrame) -> tuple[SpineClassifier, pd.Series]:
    """Return the classifier, and its cross-validated accuracy for each cut and stretch."""
    columns = FEATURE_SETS["shape"]
    groups = table["dendrite"].factorize()[0]
    classes = table["class"].to_numpy(str)
    data = Examples(feature_matrix(table, columns), classes, groups, columns, "linear", 0)
    is_right = np.zeros(len(table), bool)
    for train, test in data.folds(_FOLDS):
        is_right[test] = data.subset(train).fitted().predict(data.values[test]) == classes[test]
    accuracy = table.assign(is_right=is_right).groupby(["cut", "stretch"])["is_right"].mean()
    record = provenance("SpineTool's labelled spines", spines=table["file"].nunique())
    return replace(data.fitted(), provenance=record), accuracy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output")
    options = parser.parse_args()
    model, accuracy = fit(examples(options.data))
    model.save(options.output)
    print(accuracy.to_string())


if __name__ == "__main__":
    main()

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
_STRETCH = 3.5  # the published surfaces' along z; a copy without it stands for other microscopes
_FOLDS = 12  # groups of dendrites


def own_cuts(folder: Path, dendrite: Dendrite) -> dict[Path, int | None]:
    """For each published spine, the one of ours that shares half of the vertices of both."""
    index, ours = KDTree(dendrite.surface.vertices), [set(s.tolist()) for s in dendrite.spines]
    found = {}
    for path in sorted(folder.glob("spine_*.off")):
        distance, rows = index.query(read_mesh(path).vertices)
        theirs = set(rows[distance < _SAME_VERTEX_UM].tolist())
        alike = (n for n, one in enumerate(ours) if len(theirs & one) >= 0.5 * len(theirs | one))
        found[path] = next(alike, None)
    return found


def examples(root: Path) -> pd.DataFrame:
    """Features of each labelled spine: as published, as we cut it, and both without the stretch."""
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
    table["class"] = table["file"].map(
        dict(zip(files, classes_of(files, root / _LABELS), strict=True))
    )
    return table[~table["class"].isin(["", OUTLIER])].reset_index(drop=True)


def _meshes(root: Path) -> Iterator[tuple[Path, str, Mesh]]:
    for path in sorted(root.glob("*/spine_*.off")):
        yield path, "published", read_mesh(path)
    for surface in sorted(root.glob("*/surface_mesh.off")):
        meshes = (dendrite := extract_spines(surface)).meshes()
        for path, number in own_cuts(surface.parent, dendrite).items():
            if number is not None:
                yield path, "own", meshes[number]


def fit(table: pd.DataFrame) -> tuple[SpineClassifier, pd.Series]:
    """The model, and its accuracy for each cut and stretch, with the dendrites held out."""
    columns, groups = FEATURE_SETS["shape"], table["dendrite"].factorize()[0]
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

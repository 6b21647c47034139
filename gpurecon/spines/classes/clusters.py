"""Groups of similar spines, without classes given in advance."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import DBSCAN
from sklearn.metrics import silhouette_score

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.io.images import source_of
from gpurecon.io.output_folder import OutputFolder
from gpurecon.kernels import kmeans
from gpurecon.plots.spines import plot_clusters, plot_gallery
from gpurecon.runtime.devices import Device, resolve_device
from gpurecon.runtime.provenance import provenance
from gpurecon.spines.classes.labels import OUTLIER, Labels, classes_of
from gpurecon.spines.shapes.columns import (
    Features,
    feature_columns,
    feature_files,
    feature_matrix,
    feature_table,
    standardising,
)

__all__ = ["SpineClusters", "cluster_spines"]

_MOST_CLUSTERS = 14  # tried by k-means
_NEIGHBOURS = 3  # that make a core point of DBSCAN
_MOST_SPINES = 20_000  # all distances are held


@dataclass(frozen=True)
class SpineClusters:
    """Clusters, and how they were chosen.

    Attributes
    ----------
    spines
        ``file``, ``cluster`` (from 1; 0 for DBSCAN's noise) and ``typicality``, which is 1 for
        each cluster's most central spine, 2 for the next, and so on.
    scores
        For each ``parameter`` tried (k, or DBSCAN's radius): the ``elbow`` curve, ``silhouette``,
        class ``divergence``, and whether it was ``chosen``.
    shares
        Each cluster's size, and the share of each class among its labelled spines.
    points
        The features that were clustered.
    """

    spines: pd.DataFrame
    scores: pd.DataFrame
    shares: pd.DataFrame
    points: np.ndarray
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, folder: PathLike) -> None:
        """Write what ``gpurecon spines cluster`` writes, the report included."""
        record, chosen = self.provenance, self.provenance.get("settings", {})
        tables = record["input"] if isinstance(record.get("input"), list) else ["."]
        files = {"clusters.csv": self.spines, "scores.csv": self.scores, "shares.csv": self.shares}
        sections = {
            "Clusters": self.shares,
            "Choice and projections": plot_clusters(self, seed=chosen.get("seed", 0)),
            "Typical spines": plot_gallery(self, Path(tables[0]).parent),
        }
        output = OutputFolder(folder, "spine clusters", [*tables, chosen.get("labels")])
        output.save(files, "Spine clusters", sections, record)


def cluster_spines(
    features: Features,
    *,
    labels: Labels | None = None,
    feature_set: str = "chords",
    method: str = "kmeans",
    distance: str = "euclidean",
    choose: str | float = "elbow",
    device: Device = "auto",
    seed: int = 0,
) -> SpineClusters:
    """Group spines by their shape.

    Parameters
    ----------
    features, labels
        What `measure_spines` and `read_labels` give, or their files.
    feature_set
        "chords", "classic" or "both".
    method, distance
        "kmeans", or "dbscan" with the "euclidean" or "jensenshannon" distance.
    choose
        k or the radius itself, or the score that picks it: "elbow", "silhouette", or "divergence",
        the mean distance between the clusters' shares of the classes in ``labels``.

    Returns
    -------
    `SpineClusters`.

    References
    ----------
    Pchitskaya et al. 2023, Scientific Reports.
    """
    _check(method, distance, feature_set, choose, labels)
    columns = feature_columns(feature_set)
    table = feature_table(features, columns)
    if not _NEIGHBOURS + 1 < len(table) <= _MOST_SPINES:
        raise InputError(f"clustering takes 5 to {_MOST_SPINES} spines, not {len(table)}")
    points = feature_matrix(table, columns)
    if feature_set != "chords":
        means, scales = standardising(points, columns)
        points = (points - means) / scales
    classes = np.full(len(table), "") if labels is None else classes_of(table["file"], labels)
    distances = np.nan_to_num(squareform(pdist(points, distance)))
    reach, placed = (
        np.sort(distances, axis=1)[:, _NEIGHBOURS],
        torch.from_numpy(points).to(resolve_device(device)),
    )
    tried = np.quantile(reach, np.linspace(0.05, 1, 20)) + 1e-12
    if method == "kmeans":
        tried = np.arange(1, min(_MOST_CLUSTERS, len(table) - 1) + 1)
    results, rows = [], []
    for parameter in tried if isinstance(choose, str) else [choose]:
        if method == "kmeans":
            found = kmeans(placed, int(parameter), seed=seed)
            cluster, elbow = found.labels.cpu().numpy() + 1, found.inertia
        else:
            machine = DBSCAN(parameter, min_samples=_NEIGHBOURS + 1, metric="precomputed")
            cluster, elbow = machine.fit_predict(distances) + 1, (reach > parameter).sum()
        results.append(cluster)
        rows.append((parameter, cluster.max(), elbow, *_quality(cluster, distances, classes)))
    scores = pd.DataFrame(
        rows, columns=["parameter", "clusters", "elbow", "silhouette", "divergence"]
    )
    best = _best(scores, choose)
    cluster = results[best]
    spread = pd.Series((distances * (cluster[:, None] == cluster)).sum(1))
    typicality = spread.groupby(cluster).rank(method="first").astype(int)
    spines = pd.DataFrame({"file": table["file"], "cluster": cluster, "typicality": typicality})
    shares = spines.groupby("cluster").size().to_frame("spines").join(_shares(cluster, classes))
    chosen = {"feature_set": feature_set, "method": method, "distance": distance, "choose": choose}
    record = provenance(feature_files(features), device)
    record["settings"] = {"labels": source_of(labels), **chosen, "seed": seed}
    return SpineClusters(
        spines, scores.assign(chosen=scores.index == best), shares.reset_index(), points, record
    )


def _check(
    method: str, distance: str, feature_set: str, choose: str | float, labels: object
) -> None:
    if method not in ("kmeans", "dbscan") or distance not in ("euclidean", "jensenshannon"):
        raise SettingsError("method is kmeans or dbscan, and distance euclidean or jensenshannon")
    if distance != "euclidean" and (method, feature_set) != ("dbscan", "chords"):
        raise SettingsError("the Jensen–Shannon distance needs dbscan on the chords")
    if isinstance(choose, str) and choose not in ("elbow", "silhouette", "divergence"):
        raise SettingsError(f"choose elbow, silhouette, divergence or a number, not {choose!r}")
    if not isinstance(choose, str) and (not choose > 0 or (method == "kmeans" and choose % 1)):
        raise SettingsError("k must be a whole number from 1, and a radius above 0")
    if choose == "divergence" and labels is None:
        raise SettingsError("choosing by class divergence needs `labels`")


def _shares(cluster: np.ndarray, classes: np.ndarray) -> pd.DataFrame:
    known = ~np.isin(classes, ["", OUTLIER])
    return pd.crosstab(cluster[known], classes[known], normalize="index").add_prefix("share_")


def _quality(
    cluster: np.ndarray, distances: np.ndarray, classes: np.ndarray
) -> tuple[float, float]:
    rows = np.flatnonzero(cluster)
    if not 1 < len(set(cluster[rows])) < len(rows):
        return np.nan, np.nan
    silhouette = silhouette_score(
        distances[np.ix_(rows, rows)], cluster[rows], metric="precomputed"
    )
    shares = _shares(cluster[rows], classes[rows]).to_numpy()
    return silhouette, pdist(shares).mean() if len(shares) > 1 else np.nan


def _best(scores: pd.DataFrame, choose: str | float) -> int:
    if choose in ("silhouette", "divergence"):
        return int(scores[choose].fillna(-np.inf).argmax())
    # The elbow is the point that lies furthest below the line between the curve's ends.
    x, y = (scores[name].to_numpy(float) for name in ("parameter", "elbow"))
    return int((np.interp(x, x[[0, -1]], y[[0, -1]]) - y).argmax())

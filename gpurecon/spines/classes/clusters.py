"""Groups of similar spines, without classes given in advance."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import pdist, squareform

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
    standardisation,
)
from gpurecon.spines.shapes.feature_tables import feature_table

__all__ = ["SpineClusters", "cluster_spines"]

_MAX_CLUSTERS = 14  # the largest k that k-means tries
_NEIGHBOURS = 3  # a core point of DBSCAN has this many others within the radius
_MAX_SPINES = 20_000  # the distances between all pairs are held in memory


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
        record = self.provenance
        settings = record.get("settings", {})
        tables = record["input"] if isinstance(record.get("input"), list) else ["."]
        files = {"clusters.csv": self.spines, "scores.csv": self.scores, "shares.csv": self.shares}
        sections = {
            "Clusters": self.shares,
            "Choice and projections": plot_clusters(self, seed=settings.get("seed", 0)),
            "Typical spines": plot_gallery(self, Path(tables[0]).parent),
        }
        output = OutputFolder(folder, "spine clusters", [*tables, settings.get("labels")])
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
    _check_options(method, distance, feature_set, choose, labels)
    columns = feature_columns(feature_set)
    table = feature_table(features, columns)
    if not _NEIGHBOURS + 1 < len(table) <= _MAX_SPINES:
        raise InputError(f"clustering takes 5 to {_MAX_SPINES} spines, not {len(table)}")
    points = feature_matrix(table, columns)
    if feature_set != "chords":
        means, scales = standardisation(points, columns)
        points = (points - means) / scales
    classes = np.full(len(table), "") if labels is None else classes_of(table["file"], labels)
    distances = np.nan_to_num(squareform(pdist(points, distance)))

    # Cluster with the given k or radius, or else with a range of them, and score each result.
    given = None if isinstance(choose, str) else choose
    torch_device = resolve_device(device)
    if method == "kmeans":
        trials = _kmeans_trials(torch.from_numpy(points).to(torch_device), given, seed)
    else:
        trials = _dbscan_trials(distances, given)
    rows = [
        (parameter, cluster.max(), elbow, *_silhouette_and_divergence(cluster, distances, classes))
        for parameter, cluster, elbow in trials
    ]
    scores = pd.DataFrame(
        rows, columns=["parameter", "clusters", "elbow", "silhouette", "divergence"]
    )
    best = _best_trial(scores, choose)
    scores["chosen"] = scores.index == best

    # Describe the chosen clusters. A typical spine has a small summed distance to its cluster.
    cluster = trials[best].cluster
    distance_sums = pd.Series((distances * (cluster[:, None] == cluster)).sum(1))
    typicality = distance_sums.groupby(cluster).rank(method="first").astype(int)
    spines = pd.DataFrame({"file": table["file"], "cluster": cluster, "typicality": typicality})
    sizes = spines.groupby("cluster").size().to_frame("spines")
    shares = sizes.join(_class_shares(cluster, classes)).reset_index()
    record = provenance(feature_files(features), device)
    record["settings"] = {
        "labels": source_of(labels),
        "feature_set": feature_set,
        "method": method,
        "distance": distance,
        "choose": choose,
        "seed": seed,
    }
    return SpineClusters(spines, scores, shares, points, record)


class _Trial(NamedTuple):
    """One clustering of all spines."""

    parameter: float  # k, or DBSCAN's radius
    cluster: np.ndarray  # (n,) counted from 1; 0 is DBSCAN's noise
    elbow: float  # its point on the curve whose elbow is sought


def _kmeans_trials(points: torch.Tensor, given_k: float | None, seed: int) -> list[_Trial]:
    """Run k-means with the given k, or else with each from 1 up. The elbow curve is the inertia."""
    largest = min(_MAX_CLUSTERS, len(points) - 1)
    trials = []
    for k in range(1, largest + 1) if given_k is None else [given_k]:
        result = kmeans(points, int(k), seed=seed)
        trials.append(_Trial(k, result.labels.cpu().numpy() + 1, result.inertia))
    return trials


def _dbscan_trials(distances: np.ndarray, given_radius: float | None) -> list[_Trial]:
    """Run DBSCAN with the given radius, or else with 20 that make ever more spines core points.

    The elbow curve counts the spines that are not core points.
    """
    from sklearn.cluster import DBSCAN  # a second to import

    core_distances = np.sort(distances, axis=1)[:, _NEIGHBOURS]
    radii = np.quantile(core_distances, np.linspace(0.05, 1, 20)) + 1e-12
    trials = []
    for radius in radii if given_radius is None else [given_radius]:
        dbscan = DBSCAN(radius, min_samples=_NEIGHBOURS + 1, metric="precomputed")
        cluster = dbscan.fit_predict(distances) + 1
        trials.append(_Trial(radius, cluster, (core_distances > radius).sum()))
    return trials


def _check_options(
    method: str, distance: str, feature_set: str, choose: str | float, labels: object
) -> None:
    """Refuse options that are unknown or do not go together."""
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


def _class_shares(cluster: np.ndarray, classes: np.ndarray) -> pd.DataFrame:
    """Return the share of each class among the labelled spines of each cluster."""
    has_class = ~np.isin(classes, ["", OUTLIER])
    return pd.crosstab(cluster[has_class], classes[has_class], normalize="index").add_prefix(
        "share_"
    )


def _silhouette_and_divergence(
    cluster: np.ndarray, distances: np.ndarray, classes: np.ndarray
) -> tuple[float, float]:
    """Return a clustering's two scores, without its noise. A score that is undefined is NaN."""
    from sklearn.metrics import silhouette_score  # a second to import

    rows = np.flatnonzero(cluster)
    if not 1 < len(set(cluster[rows])) < len(rows):
        return np.nan, np.nan
    silhouette = silhouette_score(
        distances[np.ix_(rows, rows)], cluster[rows], metric="precomputed"
    )
    shares = _class_shares(cluster[rows], classes[rows]).to_numpy()
    return silhouette, pdist(shares).mean() if len(shares) > 1 else np.nan


def _best_trial(scores: pd.DataFrame, choose: str | float) -> int:
    """Return the row of ``scores`` that the rule ``choose`` picks."""
    if choose in ("silhouette", "divergence"):
        return int(scores[choose].fillna(-np.inf).argmax())
    # The elbow is the point that lies furthest below the line between the curve's ends.
    x, y = (scores[name].to_numpy(float) for name in ("parameter", "elbow"))
    return int((np.interp(x, x[[0, -1]], y[[0, -1]]) - y).argmax())

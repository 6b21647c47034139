"""Group spines by their shape, with k-means or DBSCAN."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("features", nargs="+", metavar="FEATURES.csv")
    add_output(parser, "DIR")
    parser.add_argument("--labels", metavar="FILE", help="to give each class's share of a cluster")
    parser.add_argument("--feature-set", default="chords", help="chords, classic, both or shape")
    parser.add_argument("--method", default="kmeans", help="kmeans or dbscan")
    parser.add_argument("--distance", default="euclidean", help="euclidean or jensenshannon")
    parser.add_argument(
        "--choose",
        default="elbow",
        type=lambda text: float(text) if text[:1] in "0123456789." else text,
        help="elbow, silhouette or divergence; or k, or DBSCAN's radius",
    )
    add_shared(parser, "device", "seed")


def run(options: Namespace) -> None:
    path = Path(options.output, "clusters.csv")
    check_outputs([path], [*options.features, options.labels])
    names = ("labels", "feature_set", "method", "distance", "choose", "device", "seed")
    clusters = gpurecon.spines.cluster_spines(
        options.features, **{n: getattr(options, n) for n in names}
    )
    clusters.save(options.output)
    print(f"{path}: {clusters.spines['cluster'].max()} clusters")

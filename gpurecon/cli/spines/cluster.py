"""Group spines by their shape, with k-means or DBSCAN."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import add_output, add_shared
from gpurecon.io.atomic import check_outputs
from gpurecon.runtime.provenance import provenance


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("features", nargs="+", metavar="FEATURES.csv")
    add_output(parser, "DIR")
    parser.add_argument("--labels", metavar="FILE", help="to give each class's share of a cluster")
    parser.add_argument("--feature-set", default="chords", help="chords, classic or both")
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
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    paths = [Path(options.output, f"{name}.csv") for name in ("clusters", "scores", "shares")]
    check_outputs(paths, [*options.features, options.labels])
    names = ("labels", "feature_set", "method", "distance", "choose", "seed")
    chosen = {name: getattr(options, name) for name in names}
    found = gpurecon.spines.cluster_spines(options.features, device=options.device, **chosen)
    for path, table in zip(paths, (found.spines, found.scores, found.shares), strict=True):
        write_table(path, table)
    sections = {
        "Clusters": found.shares,
        "Choice and projections": gpurecon.spines.plot_clusters(found, seed=options.seed),
        "Typical spines": gpurecon.spines.plot_gallery(found, Path(options.features[0]).parent),
    }
    record = {**provenance(options.features, options.device), "settings": chosen}
    write_report(options.output, "Spine clusters", sections, record)
    print(f"{paths[0]}: {found.spines['cluster'].max()} clusters")

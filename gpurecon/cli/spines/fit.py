"""Fit a classifier to labelled spines, and cross-validate it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.options import add_output, add_shared
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("features", nargs="+", metavar="FEATURES.csv")
    parser.add_argument("--labels", required=True, metavar="FILE", help="JSON or CSV")
    add_output(parser, "DIR")
    parser.add_argument("--feature-set", default="classic", help="classic, chords or both")
    parser.add_argument("--kernel", default="linear", help="linear, rbf, intersection or laplacian")
    add_shared(parser, "seed")


def run(options: Namespace) -> None:
    from gpurecon.io.tables import write_table
    from gpurecon.plots.report import write_report

    path = Path(options.output, "model.json")
    tables = {
        name: path.with_name(f"{name}.csv")
        for name in ("confusion", "learning_curve", "single_features")
    }
    check_outputs([path, *tables.values()], [*options.features, options.labels])
    chosen = {name: getattr(options, name) for name in ("feature_set", "kernel", "seed")}
    fit = gpurecon.spines.fit_classifier(options.features, options.labels, **chosen)
    fit.model.save(path)
    for name, target in tables.items():
        write_table(target, getattr(fit, name))
    sections = {
        f"Cross-validated accuracy: {fit.accuracy:.3f}": gpurecon.spines.plot_fit(fit),
        "True classes (rows) against predicted ones": fit.confusion,
    }
    record = {**fit.model.provenance, "input": [*options.features, options.labels]}
    write_report(options.output, "Spine classifier", sections, {**record, "settings": chosen})
    print(f"{path}: cross-validated accuracy {fit.accuracy:.3f}")

"""Fit a classifier to labelled spines, and cross-validate it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared
from gpurecon.io.atomic import check_outputs


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("features", nargs="+", metavar="FEATURES.csv")
    parser.add_argument("--labels", required=True, metavar="FILE", help="JSON or CSV")
    add_output(parser, "DIR")
    parser.add_argument("--feature-set", default="classic", help="classic, chords, both or shape")
    parser.add_argument("--kernel", default="linear", help="linear, rbf, intersection or laplacian")
    add_shared(parser, "seed")


def run(options: Namespace) -> None:
    path = Path(options.output, "model.json")
    check_outputs([path], [*options.features, options.labels])
    chosen = {name: getattr(options, name) for name in ("feature_set", "kernel", "seed")}
    fit = gpurecon.spines.fit_classifier(options.features, options.labels, **chosen)
    fit.save(options.output)
    print(f"{path}: cross-validated accuracy {fit.accuracy:.3f}")

"""Train a network on a folder of images with their tracings or label images."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import gpurecon
from gpurecon.cli.common.options import add_output, add_shared, count


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data_dir", metavar="DATA_DIR")
    add_output(parser, "RUN_DIR")
    parser.add_argument(
        "--task",
        choices=("neurites", "nuclei", "spines"),
        default="neurites",
        help="what NAME.swc, NAME.labels.tif or NAME.spines.csv mark",
    )
    parser.add_argument(
        "--from", dest="start_from", metavar="CHECKPOINT", help="fine-tune this file, or 'shipped'"
    )
    parser.add_argument("--steps", type=count, metavar="N", help="optimiser steps in all")
    parser.add_argument(
        "--resume", action="store_true", help="go on from RUN_DIR/last.pt, with its settings"
    )
    parser.add_argument(
        "--tracings",
        choices=("auto", "complete", "partial"),
        help="whether the SWC files hold every neurite; by default each image tells",
    )
    add_shared(parser, "config", "device", "units", "channel", "voxel-size", "axes", "seed")
    parser.set_defaults(seed=None)  # 0, or that of the run that is resumed


def run(options: Namespace) -> None:
    from gpurecon.training.api import choose_settings
    from gpurecon.training.resuming import SavedRun

    saved = SavedRun.read(options.output) if options.resume else None
    is_fine_tuning = options.start_from is not None
    settings = choose_settings(
        options.task, is_fine_tuning, options.data_dir, options.config, saved
    )
    if options.steps is not None:
        settings = replace(settings, steps=options.steps)
    if options.tracings is not None:
        settings = replace(settings, tracings=options.tracings)
    names = ("start_from", "resume", "units", "channel", "voxel_size", "axes", "device", "seed")
    result = gpurecon.train(
        options.data_dir,
        options.output,
        task=options.task,
        settings=settings,
        progress=not options.quiet,
        **{name: getattr(options, name) for name in names},
    )
    if result.leads:
        print(f"{result.best}: {result.verdict}; trained {result.steps} steps")
        if result.picture:
            print(f"{result.picture}: a validation block, as it is traced before and after")

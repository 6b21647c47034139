"""Wrote ``ccc0985/fine_tuning``, when run in ``ccc0985/`` under that release.

It is a fine-tuning run with the default settings, stopped after its first checkpoint.
"""

from pathlib import Path

from gpurecon.training import loop

from gpurecon.cli import main

step = loop.Optimiser.step


def interrupted(self, loss, number, scaler):
    if number == 100:
        raise SystemExit
    step(self, loss, number, scaler)


loop.Optimiser.step = interrupted
try:
    main(["train", "blocks", "-o", "fine_tuning", "--from", "run/best.pt", "--steps", "102"])
finally:
    for path in [*Path("fine_tuning").glob("events*"), Path("fine_tuning/report.html")]:
        path.unlink()

"""The recipe of the shipped pixel classifier: ``python -m gpurecon.cultures.recipe OUT.json``."""

from __future__ import annotations

import argparse

from gpurecon.cultures.paper.segmentation import fit_pixel_classifier
from gpurecon.scenes import culture

_IMAGES = 40  # ample for ten weights


def main() -> None:
    """Fit the classifier to generated cultures, and write it to the file on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    scenes = (
        culture((296, 296), neurons=1 + seed % 4, seed=1000 + seed, varied=True)
        for seed in range(_IMAGES)
    )
    output = parser.parse_args().output
    fit_pixel_classifier((image.data[0, 0], mask) for image, _, mask in scenes).save(output)


if __name__ == "__main__":
    main()

"""Generated images with known truth, for training the networks and for trying the methods out.

A random generator and a shape go in. An image comes out, with the true tracing, labels or spines.
Every scene is made in three steps: grow a specimen, paint its dye, and image it.

Read `draws.py` (random numbers and textures) and `microscope/` first, then `neurons/`. The other
specimens, in `cultures/`, `spines/` and `nuclei/`, reuse those. In each of these three, `scene.py`
makes the varied scenes for training, and `example.py` the simple one that is exported here.

A seed fixes a scene through the order of the random draws. To add, remove or move a draw changes
every scene, and with it the images of the tests and benchmarks.
"""

from gpurecon.scenes.cultures.example import culture
from gpurecon.scenes.neurons.scene import neuron
from gpurecon.scenes.nuclei.example import cortex
from gpurecon.scenes.spines.example import dendrite

__all__ = ["cortex", "culture", "dendrite", "neuron"]

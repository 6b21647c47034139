"""Training the network that `gpurecon.trace` uses, from generated images or a user's labels.

Each route ends in `TrainingData` for `loop.fit`. ``task`` has the outputs and the loss of both.

- The shipped network: ``recipe`` draws a scene, and ``targets`` turns its true trees into targets.
  ``real`` labels a few real stacks, from which ``real_patches`` cuts further patches.
  ``distillation`` then teaches the result its own mean over mirror images.
- A user's labels, of stacks or of planes: ``labelled`` mixes their patches with generated ones, and
  scores a network by tracing with it. ``blocks`` holds one labelled image and cuts patches from it.
  Its labels are an SWC file (``tracings``, after ``alignment`` with the image) or a mask
  (``masks``). A user's labels train only the distance field.
"""

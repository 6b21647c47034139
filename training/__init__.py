"""Training: from labelled or generated images to a checkpoint of a network.

For a training loop of your own, this package gives the data sets `GeneratedPatches` and
`LabelledPatches`, the loss `field_loss`, and the input's normalisation `normalise`. All else in it
is internal.

There are two other ways in, and both end in the one training loop, `loop.fit`:

- `api.train` (``gpurecon train``) takes a user's images and labels, and maybe their own module.
- `recipe` makes a shipped network from generated images, and for some tasks real ones too.

`fit` takes a `Task` (the network's outputs and their loss), `TrainingData` (a source of patches,
and a way to score a network) and `TrainSettings`. It writes ``best.pt``, ``last.pt`` and a report.

Read the files in this order:

1. What `fit` takes: ``settings``, ``task``, ``patches`` (with the augmentations) and ``data``.
2. The loop: ``api`` and ``loop``, then ``batches``, ``optimisers``, ``validation``, ``resuming``
   and ``ranks`` (several GPUs).
3. What the tasks share: ``pairs`` reads a user's folder and ``given_pairs`` their arrays,
   ``splitting`` holds out validation blocks, ``levels`` varies the grey levels of generated
   patches, and ``twins`` holds a network's outputs equal under mirroring.
4. One folder for each network: ``neurites`` (stacks), ``planes``, ``nuclei`` and ``spines``. In
   each, ``task`` has the outputs and the loss, ``targets`` makes their targets, ``recipe`` draws
   generated patches, and ``labelled`` draws patches from a user's labels. ``planes`` uses the
   ``targets`` and ``labelled`` of ``neurites``.
5. ``own_module`` lets the loop train a user's module, and ``own_loop`` serves a user's loop.

Three models are not image networks and do not use `fit`: the join model (``joins``), the type model
(``types``) and the spine classifier (``spines/classes``).

Terms
-----
distance field, or field
    PointTree's name for a map of closeness to neurites: 1 on a centreline, and falling to 0 within
    a few voxels. Its *ridges* are the neurites.
output
    A named map that a network gives (`gpurecon.network.unet.Output`). It ``is_fine`` if it has a
    value for each voxel, and ``start`` is its bias before training.
cable F1, neuron F1
    Scores of a tracing against a true one: by all cable, and by each neuron's best matching tree.
"""

import lazy_loader

# Each name is loaded when it is first used, so that reading `TrainSettings` imports no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "own_loop": ["GeneratedPatches", "LabelledPatches", "normalise"],
        "neurites.task": ["field_loss"],
    },
)

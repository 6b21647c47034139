"""The UNet that every learned task uses: its layers, its checkpoints, and running it on one tile.

In go a checkpoint file, one (z, y, x) tile of grey values, and the `imaging.intensity.Levels`
of the image that the tile is from. Out come the network's named outputs for that tile, such as the
logits of the distance field. The callers cut the image into tiles and join the results
(`gpurecon.fields`, `nuclei`, `spines`). Which outputs a task has, and their targets and losses, are
defined in `gpurecon.training`.

Read the files in this order. The first five are all that an ordinary, dense forward pass needs.

1. ``unet``: `FieldNetwork`, its outputs, and how grey values are normalised for it.
2. ``layers``: the convolutions inside it, from MONAI and as an equivalent in plain torch.
3. ``checkpoint``: saving, validating and loading a network.
4. ``precision``: which floating-point type to use on which device.
5. ``inference``: the entry points, `network_outputs` (dense) and `outputs_where_needed` (sparse).

Most of a tile is background, so sparse inference evaluates the same weights only near foreground.

6. ``screening``: a cheap statistical test that finds the foreground.
7. ``supervoxels``: `Bricks`, the index that says in which matrix row each selected position is.
8. ``sparse``: the UNet's forward pass on those rows.
9. ``winograd``: the 3 × 3 × 3 convolution that this pass uses.

A user's own network needs none of this but the normalisation.

10. ``custom``: `CustomNetwork`, its options, and calling it.
11. ``sending``: giving it to Dask workers.

Our forward pass is thus written three times, and the tests hold them equal. A change to the layers
goes into `layers.monai_unet`, `layers.PlainUNet` and `sparse.sparse_outputs`. A change to the input
channels goes into `unet.FieldNetwork` and `inference.input_channels_at`.

Terms
-----
distance field, or field
    PointTree's name for a map of closeness to neurites: 1 on a centreline, and falling to 0 within
    a few voxels. Its *ridges* are the neurites.
grey levels
    `Levels`: the image's background, noise and signal, and the background's *unevenness* from place
    to place. ``Levels.dark`` is the noise with a lower limit, so that it is never 0.
missing voxels
    Those that were never imaged: NaN, or zeros far below the background.
tile
    The box of an image that is processed at once.
supervoxel
    2 × 2 × 2 voxels (2 × 2 in a plane). They enter the UNet as the channels of one position.
level
    One resolution of the UNet. The finest has one position per supervoxel, and each further level
    halves that grid. It has nothing to do with the grey `Levels`.
brick
    A cube of 2 or 4 positions a side at one level. Sparse inference computes whole bricks.
dims
    The number of spatial axes: 3 for stacks and 2 for planes. Shapes are written for 3.
empirical
    Said of a constant that is neither derived nor taken from a paper.
"""

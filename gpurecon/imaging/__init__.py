"""Measuring, cleaning, rescaling and tiling an image, for all *methods* (tracing, nuclei, ...).

In goes a (z, y, x) array of grey values; a plane is (1, y, x). It may be *lazy*: a `LazyArray` that
reads only the box that is indexed, and so can be larger than memory. Out come small records that
are measured once for the whole image, and corrected views of it. Every tile is then treated by the
same record, so tiles agree with each other, but for hot pixels in a box's first and last plane, and
for bright padding that a box cuts. The methods choose which steps to call; nothing here chains them
all.

Read the files in this order.

Reading an image in pieces:

- ``tiling``: cutting a shape into tiles, and sampling blocks to measure.
- ``tiler``: `map_tiles`, the loop that runs a function on every tile, here or on Dask workers.

Measuring and cleaning grey values:

- ``intensity``: `Levels`, an image's background, noise and signal.
- ``preparation``: `Preparation`, which measures and applies the next six. A further correction
  that every method needs belongs there.
- ``padding``: constant regions that were never imaged, which become NaN.
- ``hot_pixels``: faults of the camera, which become their neighbours' median.
- ``lettering``: captions and scale bars that were drawn onto a picture, which become NaN.
- ``seams``: bright bands in which stitched tiles overlap, which are dimmed.
- ``regions``: large parts with a background and gain of their own, which are brought to one.
- ``polarity``: a dark-on-bright image, which is negated.
- ``flicker``: a gain that jumps between planes. Tracing corrects it, as a step of its own.
- ``missing``: finding and filling the voxels without data in one tile, just before it is used.

Changing the scale:

- ``widths``: how wide the thin neurites are, in voxels.
- ``scale``: the *working grid*, on which they have the width that the network was trained for, and
  `Resampling` to and from it.
- ``binning``: simpler coarsening, by whole factors.

Rendering:

- ``distance_field``: the reverse direction, from a tracing to the field that the network learns.

A *box* is a tuple of slices, and a *block* is the voxels in one. A *tile* is a core box with a
margin around it. A *sparse store* is a chunked file in which empty chunks are absent; its array has
an ``occupancy`` that lists the others. *Noise* is a standard deviation, in grey values. A constant
that is called empirical is neither derived nor taken from a paper, and one called fitted was tuned
on test images. A *work folder* is where a run in blocks keeps its state, to be resumed.
"""

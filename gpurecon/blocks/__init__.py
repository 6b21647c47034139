"""One resumable run over the blocks of a large volume, for every method.

In go a method's working image (its input once corrected and resampled, perhaps lazily), and a
method's `BlockJob`, which turns the voxels of one block into named arrays. Out come those arrays
for each block, made in this process or on Dask workers, and saved in a work folder if there is one.

Read `run` first. It uses `grid` (where the blocks lie), `work_folder` (what is on disk),
`input_state` (whether the input has changed) and `tasks` (how a block reaches a device).
Two files stand alone: `stored` lets the steps outside a block run skip what a sparse store lacks,
and `noise` tells whether an image's blocks hold only smooth noise.
"""

"""Where and how work runs: devices, Dask workers, progress, settings and provenance.

In go a user's choices, such as ``device="auto"`` or ``workers=4``. Out come checked objects that
the methods use: a torch device, a Dask client, a frozen record of settings. Nothing here is
specific to images or neurons.

Read the first three files in order. The others stand alone.

1. ``devices``: choosing a device, moving arrays to it, and retrying when its memory runs out.
2. ``cluster``: starting or joining a Dask cluster, and running tasks with or without one.
   ``dispatch`` hands them to its workers, and tries again those that fail.
3. ``workers``: which device a task gets on a worker, and how threads share it.
4. ``settings``: the base class that validates each method's settings.
5. ``provenance``: the record of version, input and settings that is stored with a result.
6. ``progress``: progress bars and callbacks.
7. ``shipped``: the paths of the models and presets that are installed with the package.
8. ``limits``: the sizes beyond which an input is refused.
"""

"""Benchmarks of the tracer's accuracy, against gold tracings and masks.

Start with ``accuracy``, which scores axons in stacks. ``whole_neurons``, ``planes`` and
``long_axons`` score other kinds of image, ``joins`` scores the connections and the review list, and
``fine_tuning`` repeats some of these after training on the data.
"""

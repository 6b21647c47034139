"""Training the join model (`gpurecon.assembly.model`).

In go `examples`: centrelines as the tracer finds them, each with its true tracing. `recorder` runs
the real assembly on an example and records every input that the model would be given, with the
right answer from `labels`. `fitting` trains on those samples, and out comes a `JoinModel`.

`recipe` does this with generated scenes to make the shipped models, and `corrections` with a
user's corrected tracings to adapt one. Read `recipe` first.
"""

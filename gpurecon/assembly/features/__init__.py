"""The inputs of the join model and the tree model, made from centrelines alone.

`nodes` measures what holds at each node, and `context` what kind of tissue lies around it.
`node_inputs` and `join_inputs` arrange those as the vectors that the model takes; `likeness` is one
part of the latter. No input changes if the image is mirrored or brightened, or if y and x are
swapped.

For the tree model, `cable` keeps a few sums at each node. `subtrees` adds them up beyond each edge
of MIFT's graph, `contacts` counts where the two parts meet again, and `tree_inputs` gathers all.

The shipped and the users' join models were trained on these very inputs, in this order. A change
to any of them needs new models, and a new `FORMAT_VERSION` in `model.join_model`.
"""

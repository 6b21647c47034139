"""The type model's training. `examples` makes faulty tracings of generated cells, and `recipe` fits
the model to them."""

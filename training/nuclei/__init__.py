"""Training the nucleus networks, for stacks and for planes.

Label images go in, and patches with their targets come out. Read `targets` and `task` for what the
networks predict. `recipe` makes the shipped ones: it turns generated scenes and `real` images into
`samples`, from which patches are cut. `labelled` fine-tunes on a user's images.
"""

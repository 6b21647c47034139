"""Training the nucleus network.

Label images go in, and patches with their targets come out. Read `targets` and `task` for what the
network predicts, `recipe` for how the shipped one is made, and `labelled` for fine-tuning on a
user's images.
"""

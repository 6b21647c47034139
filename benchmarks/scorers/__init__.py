"""Scorers and renderers that share no code with gpurecon. Nothing is trained on their images."""

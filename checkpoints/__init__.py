"""Shipped models, each with a model card."""

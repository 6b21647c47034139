"""Sorting spines by shape: a table of features goes in, and classes or clusters come out.

Read ``classifier.py`` first, which applies a support vector machine. ``labels.py`` reads the
classes that experts gave, and ``fitting.py`` fits a classifier to them. ``clusters.py`` groups
spines without any labels.
"""

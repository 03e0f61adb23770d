"""One look at each column when a model is built, so that it guards every estimand.

A sketch of the matrix rules out nearly all columns, and only the others are read in full.
"""

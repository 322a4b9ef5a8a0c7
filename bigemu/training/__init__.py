"""The stages of a fit.

`fit` is the entry point, `stages` runs the stages in order, and `plan` works out their sizes.
"""

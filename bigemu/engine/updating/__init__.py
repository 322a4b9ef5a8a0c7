"""Bring a model up to date with its sources.

`recording` notes what a fit reads; `sources` opens the sources again and `changes` compares them
with those notes; `drift` judges the new rows and `gate` the candidate; `cycle` takes the decisions.
"""

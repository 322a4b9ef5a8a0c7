"""Bring a model up to date with its sources.

`sources` opens them again and `changes` compares them with the model's ledger; `drift` judges the
new rows and `gate` the candidate; `cycle` takes the decisions.
"""

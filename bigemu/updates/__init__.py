"""Bring a model up to date with its sources.

`sources` opens them again, and `changes` compares them with the model's ledger, its record of the
rows that it has absorbed (been trained on). `drift` checks the new rows against the current model,
`gate` checks the updated candidate against it, and `cycle` takes the decisions.
"""

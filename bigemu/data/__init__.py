"""Every source becomes one thing: named columns in row blocks.

`readers` turn a source into a catalog of variables; `selection` picks the inputs and outputs, works
out what a row is, and makes the parts agree; `writers` store rows again. `sources` is the way in.
"""

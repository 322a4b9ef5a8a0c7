"""Read any source of data as named columns in blocks of rows.

`readers` turn a source into a catalog of variables. `selection` picks the inputs and outputs, works
out what a row is, and makes several files agree. `writers` store rows again. The entry point is
`sources`, and `blocks` defines parts, spans and blocks.

In this package a "run" is one run of the simulator, a "design" is a table with one row of inputs
for each run, and a "field" is an output that has many cells, such as a time series. An argument
called `like` is the schema, usually a fitted model's, that the data must be made to match. "Notes"
are remarks for the user on how a source was read.
"""

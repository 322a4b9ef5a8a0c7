"""Tables in CSV and whitespace text, as people and simulators save them.

``source`` turns bytes into text, ``records`` turns text into rows of cells and ``numbers`` turns
cells into floats. ``layout`` and ``header`` work out the table's shape from the top of the file,
``scan`` checks and indexes the rest in one pass, and ``table`` reads any range of rows.
"""

"""Turn catalogs into rows: which variables are meant, what a row is, and how files combine."""

"""One module for each kind of source. Each turns it into a `Catalog` of variables."""

"""Build a model's ledger, its record of the rows it has read, from ranges, hashes and stamps."""

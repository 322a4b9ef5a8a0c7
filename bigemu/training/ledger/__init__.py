"""The row ranges, content hashes and file stamps from which a model's ledger is made."""

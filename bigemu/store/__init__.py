"""Store models: the format, the versions kept at one path, and the lock for writing them."""

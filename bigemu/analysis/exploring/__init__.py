"""Run a simulator, batch by batch, until its emulator is good enough."""

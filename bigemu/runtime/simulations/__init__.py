"""Run a user's simulator, so that no run that fails, hangs or crashes can stop the others."""

"""One module for each command. `bigemu.cli` says what such a module must provide."""

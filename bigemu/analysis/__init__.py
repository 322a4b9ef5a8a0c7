"""Analyses of a fitted emulator: validation, sensitivity, inverse problems, design and plots."""

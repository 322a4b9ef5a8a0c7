"""The stages of a fit. It enters at `fit`, `stages` gives their order, and `plan` their sizes."""

"""Choose how a fit sees its columns: their maps, and the dimensions that they lie along."""

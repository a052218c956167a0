"""The general models, which infer the capacity outside the measured span of a curve of any cell type."""

"""The papers' figures beside ours. Each module for a paper has `rows()`."""

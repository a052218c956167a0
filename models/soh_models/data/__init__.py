"""Reading training datasets."""

"""Finding plugins, and calling them safely."""

"""The built-in plugins. They use only the public API of `soh_gateway`, like anyone else's."""

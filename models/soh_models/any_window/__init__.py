"""The training of the recommended method, `any-window`."""

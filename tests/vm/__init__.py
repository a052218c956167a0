"""The installed service, in an emulated machine."""

"""The values, interfaces and errors that all stages and all plugins share."""

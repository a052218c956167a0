"""The steps that all training methods share."""

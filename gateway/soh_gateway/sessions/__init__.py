"""From samples to charge sessions, with the checks of what a source shows. Nothing here does I/O."""

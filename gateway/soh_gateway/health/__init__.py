"""From charges and capacity tests to health, alerts and requests for a test. Nothing here does I/O."""

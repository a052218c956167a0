"""The topics and payloads of the messages that go out and come in. Nothing here does I/O."""

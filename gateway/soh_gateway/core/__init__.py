"""Values and pure logic: no socket, file or clock."""

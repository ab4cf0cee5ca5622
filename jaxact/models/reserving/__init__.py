"""Claims reserving on run-off triangles."""

"""Text, compressed files, and JSON with the mappings and lists that it can hold."""

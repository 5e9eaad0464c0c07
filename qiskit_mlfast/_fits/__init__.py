"""The thin layer that users hold."""

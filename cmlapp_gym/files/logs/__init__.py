"""Logs of what was shown and picked: read as they come, and written in one shape."""

"""Read a table, however it was saved. ``table.py`` is the way in."""

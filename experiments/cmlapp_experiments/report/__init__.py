"""Results as a page, data files and charts."""

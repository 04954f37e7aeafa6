"""From a fit to what a shop should show, and whether to believe it."""

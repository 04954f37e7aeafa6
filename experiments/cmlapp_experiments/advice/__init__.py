"""From a fit to what a shop should show."""

"""The values that a market's fields may take."""

"""Catalogues as shops' software exports them: names, prices, stock and attributes."""

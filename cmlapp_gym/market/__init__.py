"""The market, its presets and a generator of random ones."""

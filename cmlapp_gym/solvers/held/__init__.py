"""Orders of products that are held for the whole horizon. The first c in stock are shown."""

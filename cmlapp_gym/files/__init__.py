"""Read and write users' files. Nothing here knows what a market is worth."""

"""Read a log of what was shown and picked, in whatever shape it comes."""

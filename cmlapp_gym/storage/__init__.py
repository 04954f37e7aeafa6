"""Write so that nothing is lost, and so that users' text stays text."""

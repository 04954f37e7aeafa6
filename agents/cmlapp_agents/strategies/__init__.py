"""What the built-in agents are made of: compiled strategies, and the pieces that several of them share."""

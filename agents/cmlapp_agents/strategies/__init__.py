"""What the built-in agents are made of: compiled rules, and the pieces that several of them share."""

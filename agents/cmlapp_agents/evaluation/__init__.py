"""What an agent earns."""

"""Take a user's function to another process, so that it runs there as it would here."""

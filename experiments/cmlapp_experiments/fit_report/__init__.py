"""The report of a fit: its page, its charts, and its advice in words and as JSON."""

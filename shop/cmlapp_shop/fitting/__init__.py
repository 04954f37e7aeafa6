"""From a log to a market, by maximum likelihood."""

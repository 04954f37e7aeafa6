"""Networks that are no longer trained anew. They stay so that stored agents load and resume."""

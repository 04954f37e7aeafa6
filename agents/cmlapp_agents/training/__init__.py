"""Training with Stable-Baselines3, and the folders that it writes. Only some modules here load torch."""

"""The Gymnasium environments, single and vector, on one piece of dynamics."""

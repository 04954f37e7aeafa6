"""Orders of products that are held for the whole horizon. The first c in stock are shown.

A personalised market has one for each segment. Those lie end to end, and are searched as one. Pins are in no order.
"""

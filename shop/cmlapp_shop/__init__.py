"""A shop's side: from its log and its catalogue to a fitted market, and to advice on what to show."""

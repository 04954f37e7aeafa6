"""The built-in kinds of customer as functions, and the parts that they are made of, for writing your own."""

from cmlapp_gym.definition.customers import cascade, fad, season
from cmlapp_gym.definition.market import attraction, choose, in_slots, logit

__all__ = ["attraction", "cascade", "choose", "fad", "in_slots", "logit", "season"]

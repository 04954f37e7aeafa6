"""Users' policies as agents: functions of the counts, and those from any library that speak as an environment does."""

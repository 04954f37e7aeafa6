"""Play many episodes under one agent. Evaluation, planning by trials and training all rest on this."""

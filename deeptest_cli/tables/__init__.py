"""Features made elsewhere, and tables of facts about rows."""

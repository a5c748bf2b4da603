"""River's models as experts, and any expert for rows that are dicts."""

"""Long tables: which series and time a row belongs to, and when its outcome is known."""

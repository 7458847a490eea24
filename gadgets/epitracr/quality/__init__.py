"""Ghost and stability figures, and the report that shows them."""

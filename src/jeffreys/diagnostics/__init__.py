"""Every check that can produce a warning, and the report that shows them."""

"""From tempering's references to a generator."""

"""All that changes during a call: seeds, budgets, evaluations, progress and processes."""

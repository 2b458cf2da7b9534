"""From references to a generator.

`_algorithm` is the paper's Algorithm 1, and `_learning` the loop that finds each stage's model.
"""

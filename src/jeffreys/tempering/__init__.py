"""Parallel tempering, which gives reference samples along the path.

`_replica_exchange` is one scan, and `_tempering` the rounds of scans with tuning between them.
"""

"""Parallel tempering, which finds the modes and gives reference samples along the path.

`_replica_exchange` is one scan, `_tempering` the rounds of scans with tuning between them, and
`_search` finds the basins that they start from.
"""

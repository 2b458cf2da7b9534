"""Where the mass lies: the search for basins, and parallel tempering, which gives references.

`_search` starts walkers. `_replica_exchange` is one scan, and `_tempering` the rounds of scans.
"""

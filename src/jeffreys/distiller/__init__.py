"""Sequential distillation: from tempering's references to a generator, and draws from that.

`_algorithm` is the paper's Algorithm 1, and `_stage` its push, reweight, resample and rejuvenate.
"""

"""Learners: each fits one kind of model to a stage's target.

`_distil` tries them in turn, `_rounds` is the loop in which each improves, and `_defend` gives a
model the mass that it neglects.
"""

"""Many images, each matched to what the others predict, under a prior that is learnt from all.

Read `lattice`, `regression`, `spectrum` and `fitting` for one image; `separation` for a stack.
"""

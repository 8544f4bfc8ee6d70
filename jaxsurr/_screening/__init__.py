"""The paper's estimators of main indices, and of upper bounds on total indices.

The numbers at the top of each file are chosen, not derived, and no record says on which models.
They are checked on Ishigami's function, the g-functions and the awkward models of tests/screening,
so results on those are not independent evidence for them.
"""

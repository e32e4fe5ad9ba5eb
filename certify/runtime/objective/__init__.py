"""The search behind `SafetyFilter.minimize`. It only proposes: the filter tests its result again.

`lattice` minimises any Python function. `learned` hands an `Objective` to the `compiled` search.
"""

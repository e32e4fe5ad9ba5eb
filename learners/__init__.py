"""Train candidate barriers from transitions of a plant. Nothing here proves anything.

Start at `registry`, which lists the learners. The whole package uses this notation:

    x, u, w   the state, the input and the additive disturbance
    f         the plant, with x⁺ = f(x, u) + w
    g         the learned one-step model of f
    h         the constraint function: a state is allowed where h(x) ≤ 0
    q         the learned state barrier, whose sublevel set S is the safe set
    Q         the state-action barrier, which the safety filter evaluates

"The paper" is the one that the README cites. Its conditions (20a) and (20b) are stated in
`barrier.conditions`.
"""

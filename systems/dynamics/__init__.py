"""A plant as a function of one step, from equations, a simulator or recorded transitions."""

"""The filter of a lookahead certificate in C. Each part follows a Python module, which it names."""

"""The expression graph: its operations, its parser, its evaluation and its stored form."""

"""Problems: the schema of a problem file, its validation, and reading and writing it."""

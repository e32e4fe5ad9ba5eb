"""What all methods share: the conditions on q, the search for violations, and the export."""

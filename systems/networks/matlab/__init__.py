"""Reading networks from MATLAB's files."""

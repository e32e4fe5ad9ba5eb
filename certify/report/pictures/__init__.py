"""The pictures of a report. They are drawn from grids of points, and prove nothing."""

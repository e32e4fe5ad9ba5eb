"""The filter that runs in the control loop, and the monitor that watches the plant beside it."""

"""The plant's own equations as the one-step model inside Q. Nothing here needs torch."""

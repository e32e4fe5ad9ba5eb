"""Design a lookahead certificate. All of it only proposes, and the checker has the last word."""

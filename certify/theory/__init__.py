"""What a certificate claims: the obligations, and the thresholds that appear in them."""

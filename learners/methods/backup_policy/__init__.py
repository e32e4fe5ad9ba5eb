"""The backup policy of a lookahead certificate, trained through rollouts of the equations."""

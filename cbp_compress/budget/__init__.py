"""What a minute buys: measured costs, the clock, and the share of each phase."""

"""What a run came to: its gates, its summary and the advice that goes with them."""

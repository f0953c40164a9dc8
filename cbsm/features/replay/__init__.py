"""What the agent would have said of recorded history, and when."""

"""Recorded history through the agent's own core, with no broker and no waiting."""

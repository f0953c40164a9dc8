"""Simulated machines and recorded history, sent over MQTT in place of real sensors."""

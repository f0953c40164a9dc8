"""MQTT itself: connecting to a broker, reading its packets, and the names of topics."""
